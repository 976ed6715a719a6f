"""Checks of the parsed tables against each other: keys, trips, chains and plausibility."""
