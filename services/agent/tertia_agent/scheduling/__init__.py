"""What a site solves: its own plan, its later days, and its answers to the coordinator."""
