"""Files and frames to a validated Panel of arrays."""
