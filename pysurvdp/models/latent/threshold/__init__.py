"""The latent model, observed as yes/no or ordered answers."""
