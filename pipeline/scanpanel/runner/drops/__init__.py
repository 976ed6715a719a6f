"""Each drop of files, held against the data before it. Start at `breaks.py`.

`contents` counts what each file holds, `files`, `days`, `other_tables` and `brands` compare, and
`intake` keeps the counts with the results, for the next drop to be compared with.
"""
