"""Train a measure on a lab's own lesion masks or structures."""
