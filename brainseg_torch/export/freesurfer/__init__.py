"""A result as a FreeSurfer subject."""
