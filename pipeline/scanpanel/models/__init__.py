"""The model families, and the interface that they share."""

from scanpanel.models import runtime  # noqa: F401  JAX must be set up before any model uses it.
