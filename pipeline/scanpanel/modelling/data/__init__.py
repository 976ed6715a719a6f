"""From panels to the arrays that a model reads."""
