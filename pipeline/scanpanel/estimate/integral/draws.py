"""Standard normal draws for each household, which depend on its label and the seed alone.

The Sobol sequence is generated here, and a test holds it equal to SciPy's. Importing `scipy.stats`
would add 0.6 s to a small fit of about 2 s, and SciPy scrambles for one household at a time.
"""

from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path
from typing import Literal

import numpy as np
from scipy.special import ndtri

from scanpanel.seeds import label_keys, split_mix

DrawType = Literal["sobol", "random"]

DIRECTION_NUMBERS = Path(__file__).with_name("sobol_directions.txt")
"""Joe and Kuo's (2008) table, for as many random coefficients and draws as `limits.py` allows."""

_REVERSED_BYTES = np.array([int(f"{byte:08b}"[::-1], 2) for byte in range(256)], dtype=np.uint8)


def household_normals(
    labels: Sequence[str], seed: int, draw_set: int, shape: tuple[int, int], kind: DrawType
) -> np.ndarray:
    """The households' standard normals, [households, *shape], where `shape` is (random, draws).

    Each `draw_set` is independent of the others.
    """
    return normal_draws(label_keys(labels, seed, f"draws {draw_set}"), *shape, kind)


def normal_draws(
    keys: np.ndarray, dimensions: int, draws: int, kind: DrawType = "sobol"
) -> np.ndarray:
    """Standard normals, [keys, dimensions, draws], of which each row depends on its key alone.

    Fewer draws are the first of more, and fewer dimensions likewise.
    """
    if dimensions == 0:
        return np.zeros((len(keys), 0, draws))
    seeds = split_mix(keys[:, None], np.arange(dimensions, dtype=np.uint64))[:, :, None]
    if kind == "sobol":
        bits = _reverse_bits(_scramble(_reversed_sobol(dimensions, draws), seeds))
    else:
        bits = split_mix(seeds, np.arange(draws, dtype=np.uint64)) >> np.uint64(32)
    return ndtri((bits + 0.5) * 2.0**-32)


@lru_cache(maxsize=8)
def _reversed_sobol(dimensions: int, draws: int) -> np.ndarray:
    """The first Sobol points as 32-bit fractions with their bits reversed, [dimensions, draws].

    In Gray-code order, the second half of the first 2^k points is the first half backwards, each
    combined by exclusive or with the direction number m_k / 2^k.
    """
    table = np.loadtxt(DIRECTION_NUMBERS, np.uint32, encoding="utf-8")
    if dimensions > len(table) or draws > 2 ** table.shape[1]:
        raise ValueError(f"the Sobol table is too small for {dimensions} × {draws} draws")
    points = np.zeros((dimensions, 1), np.uint32)
    for k in range(1, (draws - 1).bit_length() + 1):
        direction = table[:dimensions, [k - 1]] << (32 - k)
        points = np.hstack([points, points[:, ::-1] ^ direction])
    return _reverse_bits(np.ascontiguousarray(points[:, :draws]))


def _scramble(reversed_points: np.ndarray, seeds: np.ndarray) -> np.ndarray:
    """The points after Owen's nested scrambling, with their bits still reversed.

    The scrambling is a hash in which a bit depends on lower bits only. See Burley (2020),
    "Practical hash-based Owen scrambling".
    """
    bits = reversed_points + seeds.astype(np.uint32)
    bits *= (seeds >> np.uint64(32)).astype(np.uint32) | np.uint32(1)
    for multiplier in (0x6C50B47C, 0xB82F1E52, 0xC7AFE638, 0x8D22F6E6):
        bits ^= bits * np.uint32(multiplier)
    return bits


def _reverse_bits(words: np.ndarray) -> np.ndarray:
    return _REVERSED_BYTES.take(words.view(np.uint8)).view(np.uint32).byteswap()
