"""A survey in, a posterior out: one module per family of models."""
