"""Tables of readings, as text or a workbook. Reading one begins in `reader`."""
