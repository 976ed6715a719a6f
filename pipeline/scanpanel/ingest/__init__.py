"""From a study's files to typed and checked tables. Start at `read.py`.

`table_files` finds the files, `formats` reads them as grids of cells, `cells` and `parsing` type
the columns, `presets` turn a vendor's columns into scanpanel's, and `checks` compare the tables.
"""
