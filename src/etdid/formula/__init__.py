"""Formula text to an immutable Spec. Knows no data."""
