"""A model with its fit, which is what every use of a fit works from."""
