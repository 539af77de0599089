"""The coordinator's REST API. It only reads: requests come from the TSO, over the bus."""
