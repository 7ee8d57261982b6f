"""Models of direct estimates: the latent Gaussian field, observed with known or estimated variances."""
