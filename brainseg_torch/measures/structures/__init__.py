"""`--measure structures`."""
