"""Commands for the files of sites."""
