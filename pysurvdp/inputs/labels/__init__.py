"""The labels of areas and groups: how they are spelled, and how two tables are matched by them."""
