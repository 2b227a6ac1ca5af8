"""The statistical model: observations, their noise, the spectral subspace, the likelihood and the priors."""
