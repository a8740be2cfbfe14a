"""`--measure lesions`."""
