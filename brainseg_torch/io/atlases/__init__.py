"""A user's regions in standard space, with their names."""
