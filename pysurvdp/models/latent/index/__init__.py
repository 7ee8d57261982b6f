"""Any number of covariates, made into a few before a latent model is fitted."""
