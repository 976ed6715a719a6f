"""The model families, and the interface that they share."""

import sys

# With JAX already imported there is no time to save, and its first use may be anyone's.
if "jax" in sys.modules:
    from scanpanel.models import jax_setup  # noqa: F401
