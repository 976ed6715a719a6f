"""Whether, what and how much from one utility: van Oest, Paap and Franses (2002)."""

from scanpanel.models import jax_setup  # noqa: F401
