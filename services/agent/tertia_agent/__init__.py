"""One site: its devices, its MILP and its stored plan."""
