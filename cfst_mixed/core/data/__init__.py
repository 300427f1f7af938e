"""Checked arrays, their inner units, and their blocks of groups."""
