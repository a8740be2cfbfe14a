"""Names that the command line needs before torch is imported."""

VERSION = "0.1.0"
METHODS = ("dmc-em", "boosting-em", "hmrf-em", "forest", "hmc", "parzen", "opf")
DESIKAN = "desikan"  # The bundled surface atlas.
# Each measure's class in `brainseg_torch.measures`, in the order in which they run.
MEASURES = {
    "lesions": "lesions.measure.Lesions",
    "structures": "structures.measure.Structures",
    "mni": "mni.measure.SpatialNormalisation",
    "cortex": "cortex.measure.Cortex",
}
