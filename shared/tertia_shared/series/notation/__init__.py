"""How people write single things: names, units, zones, numbers and times."""
