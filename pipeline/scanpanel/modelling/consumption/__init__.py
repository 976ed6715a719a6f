"""What the two consumption models are made of."""

from scanpanel import jax_setup  # noqa: F401
