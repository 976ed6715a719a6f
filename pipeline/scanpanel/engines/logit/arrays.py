"""The arrays that pass between the logit's kernel and its paths, in NumPy or JAX."""

from typing import Any, NamedTuple


class Form(NamedTuple):
    has_outside: bool
    is_nested: bool
    considers: bool

    @property
    def safe_deviation(self) -> float:
        """Up to this, a block's product of denominators stays within the range of a float."""
        return 15.0 if self.considers else 35.0


class Indices(NamedTuple):
    """A shard's rows: [blocks, BLOCK], and brands last."""

    utility: Any
    outside: Any
    consideration: Any
    choice: Any
    scored: Any


class Cell(NamedTuple):
    log_probability: Any
    by_utility: Any
    """Brands lead."""

    by_outside: Any
    by_consideration: Any
    by_rho: Any


class Jacobians(NamedTuple):
    """Of each index in its own coefficients."""

    utility: Any
    """[blocks, terms, brands, BLOCK]"""

    outside: Any
    consideration: Any
    """[blocks, terms, BLOCK]"""


Positions = tuple[tuple[int, int], ...]
"""For one part: each random term's position in the part, and among the deviations."""
