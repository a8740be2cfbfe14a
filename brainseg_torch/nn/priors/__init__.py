"""Tissue priors: the probability of each class before the intensity model is applied."""
