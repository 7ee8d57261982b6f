"""Model comparison, simulation and coverage studies."""
