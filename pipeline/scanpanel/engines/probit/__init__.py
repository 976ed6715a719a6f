"""The probits' samplers, and the kernel of their marginal likelihood."""

from scanpanel import jax_setup  # noqa: F401
