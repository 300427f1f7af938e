"""Models and results as versioned plain data, which is what a pickle holds."""

from .state import dump_model, dump_results, load_model, load_results

__all__ = ["dump_model", "dump_results", "load_model", "load_results"]
