"""Signals to named columns, the same for training and scoring."""
