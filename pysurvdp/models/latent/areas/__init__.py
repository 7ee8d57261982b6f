"""The latent model, observed as direct estimates with known or estimated variances."""
