"""The steps that formulas and arrays share, from keywords to a `Design`."""
