"""A segmentation on the grid of its scan, and its files."""
