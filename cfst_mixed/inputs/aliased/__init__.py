"""Fixed effects that the layout of the data does not determine."""
