"""One unit of a microgrid, among peers or under a coordinator."""
