"""Several categories at once: Niraj, Padmanabhan and Seetharaman (2008)."""

from scanpanel.models import jax_setup  # noqa: F401
