"""Formulas: their language, their terms and their design matrices."""
