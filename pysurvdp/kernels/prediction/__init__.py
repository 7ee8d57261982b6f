"""Unsampled units and their statistics, given a model's parameters."""
