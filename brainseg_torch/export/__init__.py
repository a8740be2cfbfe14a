"""Stored results in the formats of other tools: `brainseg export`."""
