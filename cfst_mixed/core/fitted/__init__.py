"""What follows from a fit: information, effects, distances and predictions."""
