"""What every other folder builds on: time, schemas, settings, errors and storage."""
