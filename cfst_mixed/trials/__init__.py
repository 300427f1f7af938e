"""The steps of a trial's analysis plan after the fit: dropout, and the next trial."""
