"""Argument parsing only. Modules here import the rest inside functions, so --help is quick."""
