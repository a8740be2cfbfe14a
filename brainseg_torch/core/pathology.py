"""The kinds of pathology that the prior network tells apart."""

# A lesion is a tumour with its oedema, or an infarct. A collection lies between the brain and the
# skull, as a subdural haematoma does. In a void the scan has no signal, as around metal.
PATHOLOGIES = ("healthy", "lesion", "collection", "cavity", "void")
HEALTHY, LESION, COLLECTION, CAVITY, VOID = range(len(PATHOLOGIES))
