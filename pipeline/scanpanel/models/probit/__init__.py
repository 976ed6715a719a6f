"""The hierarchical probits of Chib, Seetharaman and Strijnev (2002, 2004)."""

from scanpanel.models import jax_setup  # noqa: F401
