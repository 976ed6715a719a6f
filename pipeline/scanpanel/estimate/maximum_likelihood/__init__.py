"""Maximum likelihood: the starts, the search, the standard errors and the verdict."""
