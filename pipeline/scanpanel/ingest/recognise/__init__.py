"""What a folder of a user's files holds: a vendor's layout, raw tables, or prepared choices."""

from scanpanel.ingest.recognise.folder import Recognised, recognise

__all__ = ["Recognised", "recognise"]
