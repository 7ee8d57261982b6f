"""Saved fits: the file, its schema and its migrations."""
