"""The intracranial volume: all that lies inside the skull, however much of it is brain."""

from brainseg_torch.core.stripping import is_stripped
from brainseg_torch.measures.contract import Head


def intracranial_ml(head: Head) -> float | None:
    """None for a stripped scan."""
    prepared, scan = head.reference.segmentation.prepared, head.images[0]
    brain = prepared.brain.new_zeros(scan.shape)
    brain[prepared.box] = prepared.brain
    if is_stripped(scan, brain):
        return None
    return round(float(prepared.intracranial_voxels().detach()) * head.voxel_ml, 1)
