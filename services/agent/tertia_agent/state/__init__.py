"""What an agent keeps on disk, and the one owner of its changes."""
