"""The papers' continuous models: a stack of levels, each normal or a Dirichlet process."""
