"""`--measure cortex`."""
