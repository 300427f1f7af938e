"""One optimiser for every likelihood: its coordinates, its steps and its settings."""
