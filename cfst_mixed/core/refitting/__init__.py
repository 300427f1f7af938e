"""The maxima of many data sets that resemble one whose fit is known."""
