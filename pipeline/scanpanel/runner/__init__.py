"""A study as a whole: its stages, its output folder and the lock on it."""
