"""Maximum likelihood: draws, starts, the optimiser and standard errors."""
