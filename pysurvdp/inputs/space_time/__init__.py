"""Which areas are neighbours, and where periods lie in time."""
