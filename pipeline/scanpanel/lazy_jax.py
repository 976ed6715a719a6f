"""`jax`, `jnp` and our `special` functions, imported only when they are used.

A multinomial logit's fit needs no JAX, and takes less time than importing it.
"""

import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

__all__ = ["jax", "jnp", "special"]


class _ImportedOnUse:
    def __init__(self, module: str) -> None:
        self._module = module

    def __getattr__(self, name: str) -> Any:
        import_module("scanpanel.jax_setup")
        return getattr(import_module(self._module), name)


if TYPE_CHECKING:
    import jax
    import jax.numpy as jnp

    from scanpanel import special
else:
    jax, jnp = _ImportedOnUse("jax"), _ImportedOnUse("jax.numpy")
    special = _ImportedOnUse("scanpanel.special")

# With JAX already imported there is no time to save, and its first use may be anyone's.
if "jax" in sys.modules:
    import_module("scanpanel.jax_setup")
