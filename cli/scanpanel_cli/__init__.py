"""The scanpanel command."""
