"""Labels, splits, metrics and tracking."""
