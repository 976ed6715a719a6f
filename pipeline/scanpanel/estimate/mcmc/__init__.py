"""Markov chain Monte Carlo: the chains, and the fit that is made from their draws."""
