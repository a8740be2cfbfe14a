"""Brain extraction and registration."""
