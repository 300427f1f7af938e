"""Where the optimiser starts: ECME, and the search among local maxima."""
