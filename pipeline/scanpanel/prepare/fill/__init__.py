"""The parts of the fill of prices and flags, which `prepare/impute.py` puts together."""
