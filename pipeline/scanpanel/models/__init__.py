"""The model families, and the interface that they share."""
