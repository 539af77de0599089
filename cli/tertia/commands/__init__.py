"""One module per command, each registered in `tertia.main.GROUPS`."""
