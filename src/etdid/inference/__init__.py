"""Covariances, small-sample corrections, the bootstrap, aggregates and tests."""
