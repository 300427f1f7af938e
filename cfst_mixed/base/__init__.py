"""What the model and its results stand on, and what every use of a fit sees."""
