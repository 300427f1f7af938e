"""Data as people have them: containers, text and labels."""
