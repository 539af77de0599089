"""What a unit solves for itself, given its allocation."""
