"""Models of the bias field."""
