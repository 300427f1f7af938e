"""What follows from a fit with separate tails or censored rows."""
