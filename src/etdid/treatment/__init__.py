"""Effective-treatment rules and the cells they imply."""
