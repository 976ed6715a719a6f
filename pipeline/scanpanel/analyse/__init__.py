"""Answers from a fit, each written once against the model interface."""
