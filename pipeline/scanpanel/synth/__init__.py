"""Raw files simulated from a model with known parameters."""
