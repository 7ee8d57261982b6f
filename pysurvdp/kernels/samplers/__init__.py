"""The models' Markov chains."""
