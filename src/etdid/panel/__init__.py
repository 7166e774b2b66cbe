"""A DataFrame to validated Panels."""
