"""The dispatch methods. They see the pool as numbered agents, and know nothing of the bus or the store."""
