"""How uncertain the estimates are: information, degrees of freedom and profiles."""
