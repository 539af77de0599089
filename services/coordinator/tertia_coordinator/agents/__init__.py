"""The coordinator's side of the agents: who is there, and how they are asked."""
