"""Draws, the optimiser, standard errors and the MCMC driver."""
