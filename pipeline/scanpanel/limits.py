"""Stated limits. Past one, scanpanel refuses at once instead of running out of time or memory."""

MAX_BRANDS = 200
MAX_CATEGORIES = 200
MAX_CLASSES = 20
MAX_DRAWS = 100_000
MAX_RANDOM_COEFFICIENTS = 100
MAX_STARTS = 1_000
MAX_TEXT_LEVELS = 200
