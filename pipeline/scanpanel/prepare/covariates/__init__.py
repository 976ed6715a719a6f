"""The covariates of an occasion: its prices and promotions, and the household's history."""
