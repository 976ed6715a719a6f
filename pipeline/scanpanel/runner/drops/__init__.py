"""Each drop of files, held against the data before it. Start at `breaks.py`.

`contents` counts what each file holds, `files` and `days` compare those counts, and `intake` keeps
them with the results, for the next drop to be compared with.
"""
