"""Fits and estimates, the functions that make them, saving and loading."""
