"""Plots, the report and table writers."""
