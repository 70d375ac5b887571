"""The steps of the one table reader, `screening.io.table`: text, layout, columns, times, grid."""
