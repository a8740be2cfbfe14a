"""MRtrix's five tissue types, for anatomically constrained tractography (Smith et al. 2012)."""

from pathlib import Path

import nibabel as nib
import torch
from filelock import FileLock
from isal import igzip
from scipy import ndimage
from torch import Tensor

from brainseg_torch.core.morphology import bounding_box
from brainseg_torch.core.tissues import TISSUES
from brainseg_torch.export.stored import StoredResult
from brainseg_torch.io.ledger import Ledger
from brainseg_torch.measures.edits import as_structures, is_painted_as

# As in `5ttgen`, the hippocampus and the amygdala count as cortex: a streamline ends on entering.
CORTICAL = ("cortex", "cerebellum", "hippocampus", "amygdala")
SUBCORTICAL = ("thalamus", "caudate", "putamen", "pallidum", "accumbens")


def _is_subcortical(numbers: Tensor) -> Tensor:
    """Whether the grey structure that is nearest to each voxel of the brain is a nucleus."""
    box, found = bounding_box(numbers > 0, (0, 0, 0)), torch.zeros_like(numbers, dtype=torch.bool)
    is_grey = is_painted_as(numbers[box], (*CORTICAL, *SUBCORTICAL))
    nearest = ndimage.distance_transform_edt(~is_grey, return_distances=False, return_indices=True)
    found[box] = is_painted_as(numbers[box], SUBCORTICAL)[*torch.from_numpy(nearest)]
    return found


def five_tissues(result: StoredResult) -> Tensor:
    """(5, X, Y, Z) cortical GM, subcortical GM, WM, CSF and pathology, which sum to 1 or 0."""
    csf, gm, wm = (result.map(f"pve_{name}").data[0] for name in TISSUES)
    numbers = as_structures(result.structures.volume.data[0].int())
    # What only looks like grey matter must not end a streamline as if it had reached its target.
    wm = wm + gm * is_painted_as(numbers, ["hypointensity"])
    csf = csf + gm * is_painted_as(numbers, ["plexus", "vessel"])
    gm = gm * ~is_painted_as(numbers, ["hypointensity", "plexus", "vessel"])
    deep = gm * _is_subcortical(numbers)
    is_lesion = result.map("labels").data[0] > len(TISSUES)
    tissues = torch.stack([gm - deep, deep, wm, csf]) * ~is_lesion
    return torch.cat([tissues, is_lesion[None].to(tissues)])


def export_five_tissues(folder: Path, name: str, out: Path) -> Path:
    result = StoredResult.open(folder, measure="structures")
    grid = result.structures.grid
    voxels = torch.stack([grid.to_file(each) for each in five_tissues(result)], 3)
    kind = nib.Nifti2Image if isinstance(grid.header, nib.Nifti2Header) else nib.Nifti1Image
    image = kind(voxels.numpy(), None, grid.header, dtype="f4")
    path = out / f"{name}_5tt.nii.gz"
    content = igzip.compress(image.to_bytes(), 1, mtime=0)
    with FileLock(out / ".lock"):  # Several exports may share the folder, and so its record.
        Ledger(out).write(path.name, content)
    return path
