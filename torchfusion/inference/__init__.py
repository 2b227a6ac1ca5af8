"""Computing with the posterior: Gaussian solves, Hamiltonian Monte Carlo within Gibbs, and chain diagnostics."""
