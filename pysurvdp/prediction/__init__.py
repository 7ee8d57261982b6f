"""A posterior and a population in, draws of statistics out."""
