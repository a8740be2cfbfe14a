"""What learned priors read."""
