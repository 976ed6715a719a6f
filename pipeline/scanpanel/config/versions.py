"""The defaults of each version of the study file. A version chooses these and nothing else."""

from typing import Any, TypeVar

from scanpanel.config.section import Section

AnySection = TypeVar("AnySection", bound=Section)

DEFAULTS: dict[str, tuple[Any, ...]] = {
    "prepare.impute.method": ("ladder", "predicted"),
    "prepare.impute.chain_levels": (False, True),
    "prepare.availability": ("always", "inferred"),
    "prepare.outliers": ("warn", "repair"),
    "prepare.inventory.window": ("study", "past"),
    "prepare.shares": ("household", "market"),
    "errors": ("hessian", "clustered"),
}
"""Each key's default in version 1, 2 and so on. The sections declare those of version 1."""

LATEST_VERSION = 2


def with_defaults(section: AnySection, path: str, version: int) -> AnySection:
    """Return the section at `path`, with the version's default for each key that it doesn't set."""
    changes = {}
    for name, value in section:
        key = f"{path}.{name}"
        if isinstance(value, Section):
            changes[name] = with_defaults(value, key, version)
        elif key in DEFAULTS and name not in section.model_fields_set:
            changes[name] = DEFAULTS[key][version - 1]
    return section.model_copy(update=changes)
