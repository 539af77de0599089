"""What the readings tell of a site: its state, its meter, and which devices obey."""
