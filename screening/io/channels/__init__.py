"""Which channel or column is which signal, whatever the format of its file."""
