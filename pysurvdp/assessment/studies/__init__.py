"""Simulated populations, and repeated sampling from known ones."""
