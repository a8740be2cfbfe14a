"""The recipes of the bundled files."""
