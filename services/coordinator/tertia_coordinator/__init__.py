"""The aggregator: it knows only what arrives on the bus."""
