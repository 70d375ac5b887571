"""Labelled nights made from nothing, as fixtures."""
