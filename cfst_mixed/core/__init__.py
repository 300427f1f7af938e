"""The numerical core. It uses NumPy and SciPy only."""
