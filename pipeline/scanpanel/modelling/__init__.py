"""What models are made of: the interface, terms, observations, heterogeneity and identification."""
