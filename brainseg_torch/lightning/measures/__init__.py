"""Teach a measure a lab's own lesion masks or structures."""
