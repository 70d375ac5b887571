"""Decide the night's events from the evidence of all its sensors: docs/methods/fusion.md."""
