"""What the logit of several categories is made of."""

from scanpanel import jax_setup  # noqa: F401
