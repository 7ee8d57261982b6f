"""The groups that are predicted, with the population's cells and bins."""
