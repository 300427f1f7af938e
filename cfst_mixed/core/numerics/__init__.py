"""Small-matrix algebra, t probabilities and ascent. It knows no model."""
