"""Stage lists: rows that each give a sleep stage, its start, and its end or its length."""
