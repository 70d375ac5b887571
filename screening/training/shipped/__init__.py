"""The stages of models/shipped/dvc.yaml, which makes the shipped models from public data."""
