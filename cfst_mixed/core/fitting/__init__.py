"""Starts, ECME, climbs and the finish."""
