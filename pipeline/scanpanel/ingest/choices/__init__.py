"""Choice data that are already prepared, in the wide or the long layout."""

from scanpanel.ingest.choices.assembly import read_choices

__all__ = ["read_choices"]
