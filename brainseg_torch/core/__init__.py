"""Grids, filters, shapes, names and errors that everything shares."""
