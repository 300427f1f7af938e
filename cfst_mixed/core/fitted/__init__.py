"""What follows from a fit: effects, distances and predictions."""
