"""`--measure mni`."""
