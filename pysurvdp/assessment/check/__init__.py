"""`check`: whether a fit's intervals would hold on its own data."""
