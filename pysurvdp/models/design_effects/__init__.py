"""What weights, clusters and strata do to a sample's information, and how the models allow for it."""
