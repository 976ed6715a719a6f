"""Readers, vendor presets and checks on the raw tables."""
