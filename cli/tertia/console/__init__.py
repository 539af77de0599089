"""What the commands share: options, output, and calls to a running system."""
