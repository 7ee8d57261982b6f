"""Responses: numbers, answers, and the codes that mean none."""
