"""The figures that a model may ask the report to draw of its fit."""

from collections.abc import Mapping
from typing import NamedTuple


class Curve(NamedTuple):
    """A line through two columns of one of the model's `tables`, with one line for each class."""

    title: str
    table: str
    x: str
    y: str
    x_label: str


class PairMatrix(NamedTuple):
    """A heat map of parameters that each link two of the model's categories."""

    title: str
    parameters: Mapping[tuple[str, str], str]
    """The parameter's name for each pair of categories, the earlier category first."""
