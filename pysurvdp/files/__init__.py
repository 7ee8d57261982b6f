"""A file in, a table out. Nothing here knows of surveys."""
