"""The work of the commands that are not stages: `init`, `export` and `predict`."""
