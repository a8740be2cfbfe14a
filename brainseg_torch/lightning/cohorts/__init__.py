"""From a table of labelled scans to a model."""
