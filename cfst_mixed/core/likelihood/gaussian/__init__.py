"""The normal family: REML, and the short way for independent errors."""
