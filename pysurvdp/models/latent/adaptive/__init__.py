"""The latent model, observed through a transform that the sample teaches."""
