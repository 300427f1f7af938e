"""Data that no model of this shape can be fitted to, each with its way out."""
