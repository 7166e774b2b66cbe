"""The options, and the pipeline from arguments to estimates."""
