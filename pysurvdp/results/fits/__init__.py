"""The kinds of fit, and the functions that make them."""
