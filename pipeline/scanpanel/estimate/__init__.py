"""From a model and its data to a `Fit`. `fit.Problem` is the way in."""
