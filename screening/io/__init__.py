"""Files to signals, and safe writing. Reading begins in `night`."""
