"""Measurements and Monte Carlo studies. Run each as ``python -m benchmarks.NAME``."""
