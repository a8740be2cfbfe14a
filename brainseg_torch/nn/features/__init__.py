"""The features that learned priors take as input."""
