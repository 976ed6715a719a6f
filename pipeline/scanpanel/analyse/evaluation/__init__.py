"""The parts of `evaluate`: groups of households, and simulated histories against the data."""
