"""What the images say before any prior: noise, subspace, displacement, and what regressions leave."""
