"""Whole models: their settings, their parts and their files."""
