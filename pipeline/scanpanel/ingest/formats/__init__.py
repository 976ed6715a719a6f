"""Readers of text, Parquet, Excel and Stata files, each of which yields grids of cells."""
