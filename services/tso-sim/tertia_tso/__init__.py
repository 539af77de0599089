"""The TSO simulator: requests in, results out, and the simulated clock."""
