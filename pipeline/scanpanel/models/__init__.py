"""The papers' equations: a file for each model that a study can name."""
