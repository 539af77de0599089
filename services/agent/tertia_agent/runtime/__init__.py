"""An agent as a running service: on the bus, and towards its own site."""
