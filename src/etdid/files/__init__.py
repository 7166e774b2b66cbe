"""A path to a DataFrame, and results to a path."""
