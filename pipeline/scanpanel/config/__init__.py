"""The typed study file and its error messages."""
