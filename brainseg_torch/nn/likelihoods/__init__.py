"""Intensity models of the tissue classes."""
