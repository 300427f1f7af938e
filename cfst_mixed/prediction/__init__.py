"""Prediction and simulation, for the fit's rows and for new ones."""
