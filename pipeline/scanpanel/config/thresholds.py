"""The `thresholds` section: when new data are too unlike the last to be taken."""

from pydantic import Field

from scanpanel.config.section import Section


class Thresholds(Section):
    min_trips_ratio: float | None = Field(
        default=None,
        gt=0,
        le=1,
        description="Refuse new or restated data with less than this share of the usual trips.",
    )
    max_price_ratio: float | None = Field(
        default=None,
        gt=1,
        description="Refuse new or restated data whose prices are this many times higher, or "
        "lower, than usual.",
    )
