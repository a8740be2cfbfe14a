"""Heads simulated from label maps."""
