"""Which scans are one person's visits, in what order, and how far apart."""
