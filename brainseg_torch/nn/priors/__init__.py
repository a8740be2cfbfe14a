"""Where each class is expected."""
