"""The message log: every message on the bus, kept as raw bytes and put into words only for a reader."""
