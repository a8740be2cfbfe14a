"""A DICOM study as it comes from a scanner, a PACS or a disc. pydicom parses; we sort."""
