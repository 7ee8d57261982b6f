"""The latent Gaussian model: its terms, its priors and its field, and a package for each way of observing it."""
