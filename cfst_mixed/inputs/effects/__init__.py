"""The factors that carry random effects: the groups, and those around them."""
