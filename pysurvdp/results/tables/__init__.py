"""Fits and estimates as text, files and workbooks."""
