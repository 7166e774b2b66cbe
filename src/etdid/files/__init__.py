"""A path to a DataFrame, and text to a path."""
