"""The integral over households' heterogeneity, which every estimator and score shares."""
