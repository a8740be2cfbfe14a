"""A user's atlas in MNI space, with the names of its regions."""
