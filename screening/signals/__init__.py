"""Pure array code: no files, no printing."""
