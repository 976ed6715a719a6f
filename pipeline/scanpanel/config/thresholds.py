"""The `thresholds` section: when new data are too unlike the last to be taken."""

from pydantic import Field

from scanpanel.config.section import Section

USUAL_LIMITS = {
    "min_trips_ratio": 0.5,
    "max_price_ratio": 3.0,
    "min_known_share": 0.5,
    "max_lost_share": 0.1,
    "max_repeated_share": 0.1,
}
"""Beyond these a drop gets a warning, unless the study has limits of its own."""

ALWAYS_APPLIED = ("min_known_share", "max_lost_share", "max_repeated_share")
"""A study with any threshold refuses a drop beyond these usual limits too."""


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
    min_known_share: float | None = Field(
        default=None,
        ge=0,
        le=1,
        description="Refuse a file in which less than this share of the trips have a household, or "
        "a store, that the earlier data know. Default: 0.5, if any threshold is given.",
    )
    max_lost_share: float | None = Field(
        default=None,
        gt=0,
        le=1,
        description="Refuse a file in which the share of lines that are set aside or have no "
        "price, or of trips without a household or a stated price, rises by more than this. "
        "Default: 0.1, if any threshold is given.",
    )
    max_repeated_share: float | None = Field(
        default=None,
        gt=0,
        le=1,
        description="Refuse a file that makes more than this share of a week's trips repeat others "
        "under new labels. Default: 0.1, if any threshold is given.",
    )
    same_brands: bool = Field(
        default=False, description="Refuse new data that change which brands a category has."
    )

    @property
    def limits(self) -> dict[str, float]:
        """The limits beyond which new data are refused, by key."""
        given = {key: value for key, value in self if key in USUAL_LIMITS and value is not None}
        if not (given or self.same_brands):
            return {}
        return {key: USUAL_LIMITS[key] for key in ALWAYS_APPLIED} | given
