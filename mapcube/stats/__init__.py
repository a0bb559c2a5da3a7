"""The latent Gaussian engine: meshes, Matern fields, likelihoods and the Laplace approximation."""
