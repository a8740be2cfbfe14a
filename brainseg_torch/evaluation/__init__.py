"""Comparisons with a known truth."""
