"""What the two REST APIs share. Agents never import this package, so FastAPI stays out of their process."""
