"""`data.items`, the table about the series."""
