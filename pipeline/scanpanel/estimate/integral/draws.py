"""Standard normal draws for each household, keyed by its label."""

from functools import cache, lru_cache
from pathlib import Path
from typing import Literal

import numpy as np
import scipy
from scipy.special import ndtri

from scanpanel.seeds import label_keys, split_mix

_REVERSED_BYTES = np.array([int(f"{byte:08b}"[::-1], 2) for byte in range(256)], dtype=np.uint8)


def household_normals(
    labels: list[str],
    seed: int,
    draw_set: int,
    shape: tuple[int, int],
    kind: Literal["sobol", "random"],
) -> np.ndarray:
    """Each `draw_set` is independent of the others."""
    return normal_draws(label_keys(labels, seed, f"draws {draw_set}"), *shape, kind)


def normal_draws(
    keys: np.ndarray, dimensions: int, draws: int, kind: Literal["sobol", "random"] = "sobol"
) -> np.ndarray:
    """[households, dimensions, draws], each household's depending on its key alone.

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
    """The sequence with its bits reversed, from Joe and Kuo's (2008) direction numbers."""
    polynomials, first_numbers = (column[:dimensions] for column in _sobol_table())
    points = np.zeros((dimensions, 1), np.uint32)
    bits = draws.bit_length()
    numbers = [
        _direction_numbers(int(p), v.tolist(), bits)
        for p, v in zip(polynomials, first_numbers, strict=True)
    ]
    for bit in range(bits):
        direction = np.array([[own[bit] << (31 - bit)] for own in numbers], np.uint32)
        points = np.hstack([points, points[:, ::-1] ^ direction])
    return _reverse_bits(np.ascontiguousarray(points[:, :draws]))


@cache
def _sobol_table() -> tuple[np.ndarray, np.ndarray]:
    """SciPy ships the numbers, but importing its generator takes longer than a small fit."""
    with np.load(Path(scipy.__file__).parent / "stats" / "_sobol_direction_numbers.npz") as table:
        return table["poly"], table["vinit"]


def _direction_numbers(polynomial: int, first: list[int], count: int) -> list[int]:
    degree = polynomial.bit_length() - 1
    numbers = first[:degree] if degree else [1] * count
    while len(numbers) < count:
        number = numbers[-degree]
        for lag in range(1, degree + 1):
            number ^= (numbers[-lag] << lag) * (polynomial >> (degree - lag) & 1)
        numbers.append(number)
    return numbers


def _scramble(reversed_points: np.ndarray, seeds: np.ndarray) -> np.ndarray:
    """Owen's nested scrambling as a hash in which a bit depends on lower bits only.

    See Burley (2020), "Practical hash-based Owen scrambling". SciPy's scrambling would build an
    engine for each household.
    """
    bits = reversed_points + seeds.astype(np.uint32)
    bits *= (seeds >> np.uint64(32)).astype(np.uint32) | np.uint32(1)
    for multiplier in (0x6C50B47C, 0xB82F1E52, 0xC7AFE638, 0x8D22F6E6):
        bits ^= bits * np.uint32(multiplier)
    return bits


def _reverse_bits(words: np.ndarray) -> np.ndarray:
    return _REVERSED_BYTES.take(words.view(np.uint8)).view(np.uint32).byteswap()
