"""What the services say to each other, and on which subjects."""
