"""Figures. Importing any of these imports matplotlib."""
