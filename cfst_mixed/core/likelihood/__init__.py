"""Each likelihood with its score, behind one interface."""
