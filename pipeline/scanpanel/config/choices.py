"""The entry `data.choices`: how a file of prepared choice data is laid out."""

from typing import Literal

from pydantic import Field

from scanpanel.config.source import Source


class ChoiceSource(Source):
    """Choice data that are already prepared."""

    layout: Literal["wide", "long"] = Field(
        default="wide",
        description="Whether the file has a row for each occasion, or for each occasion and brand.",
    )
