"""What the sites and the aggregator share when they design a tube: Minelli, Falsone and Prandini 2023."""
