"""The release, apart from `__init__` so that any layer can import it."""

__version__ = "0.3.0"
