"""The HTML pages and the tables, with their pictures."""
