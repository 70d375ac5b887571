"""A scored night as files and pages."""
