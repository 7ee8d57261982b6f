"""The latent Gaussian model, and the ways in which it is observed."""
