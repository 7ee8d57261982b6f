"""Draws of population statistics, and what follows from them."""
