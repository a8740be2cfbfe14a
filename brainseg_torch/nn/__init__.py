"""The stages, as torch modules."""
