"""A Dirichlet process's partition and concentration."""
