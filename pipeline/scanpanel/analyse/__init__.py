"""Fit measures, elasticities and simulations, written once for every model."""
