"""Conversion of a column's cells to labels, numbers, flags, dates and package sizes."""
