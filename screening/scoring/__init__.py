"""Evidence to events, types and indices."""
