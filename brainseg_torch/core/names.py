"""Names that the command line needs before torch is imported."""

VERSION = "0.1.0"
METHODS = ("dmc-em", "hmrf-em", "forest", "hmc", "parzen", "opf")
