"""Sizes past which an input is refused. Each is well above real use."""

MAX_HOURS = 100  # of one recording, and of a night from its first sample to its last
MAX_GAP_HOURS = 12  # without a row, within one signal: past it the rows are two nights
MAX_FILES = 1000  # in one night
MAX_COLUMNS = 256
MAX_LINE_BYTES = 1 << 16
MAX_TABLE_BYTES = 2 << 30
MAX_SAMPLES = 150_000_000  # kept from one table or in one signal, over all its channels
MAX_TEXT_TABLE_BYTES = 64 << 20  # of a manifest, label file or hypnogram, held as text
MAX_WORKBOOK_BYTES = 256 << 20  # unpacked
MAX_OXIMETER_BYTES = 16 << 20
