"""A site: its file's schema, its plan, and its MILP."""
