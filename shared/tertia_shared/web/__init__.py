"""What the REST APIs share. It brings in FastAPI, so an agent imports it only if its site API is on."""
