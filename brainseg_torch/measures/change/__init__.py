"""Longitudinal change between the visits of one person."""
