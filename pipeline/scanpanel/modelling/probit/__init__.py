"""What the two probits are made of."""

from scanpanel import jax_setup  # noqa: F401
