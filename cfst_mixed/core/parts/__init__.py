"""What a model is made of. Each part owns its parameters."""
