"""Files to signals, and safe writing."""
