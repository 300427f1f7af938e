"""What follows from a fit, given the data: effects, distances and predictions."""
