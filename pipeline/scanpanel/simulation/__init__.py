"""Purchase histories, run forward from a model's equations."""

from scanpanel import jax_setup  # noqa: F401
