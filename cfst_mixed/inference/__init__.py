"""What is done with a fit: tests, intervals, resampling and prediction."""
