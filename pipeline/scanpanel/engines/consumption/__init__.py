"""The tuned engine of the two consumption models."""

from scanpanel import jax_setup  # noqa: F401
