"""Spatial priors: Markov random fields and chains."""
