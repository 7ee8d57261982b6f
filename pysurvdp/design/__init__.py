"""Design-based estimators and design effects."""
