"""The factors that carry random effects: the unit, and those around it."""
