"""The folder `mri/`: images in FreeSurfer's conformed grid, and the transform to its atlas."""

import nibabel as nib
import numpy as np
import torch
from isal import igzip
from torch import Tensor

from brainseg_torch.core.anatomy import PARTS
from brainseg_torch.core.volume import Volume, transform
from brainseg_torch.export.stored import StoredResult
from brainseg_torch.measures.cortex.atlases import standard_surfaces
from brainseg_torch.measures.cortex.thickness import nearest_points
from brainseg_torch.measures.edits import as_structures
from brainseg_torch.measures.structures.fractions import ALL_PARTS

SIDE, WHITE_LEVEL = 256, 110
LIA = np.array([[-1.0, 0, 0], [0, 0, 1], [0, -1, 0]])  # The columns are the grid's axes.
WITHIN_WHITE = (
    *("wm", "ventral_dc", "lateral_ventricle", "thalamus", "caudate", "putamen", "pallidum"),
    "accumbens",
)


def conformed_affine(result: StoredResult) -> np.ndarray:
    """Centred on the field of view as FreeSurfer's is, unless the brain would then be cut."""
    grid, volume = result.structures.grid, result.structures.volume
    middle = [*np.array(grid.header.get_data_shape()) // 2, 1]
    centre = (volume.affine.numpy() @ grid.index_from_file() @ middle)[:3]
    brain = transform(volume.affine, volume.data[0].nonzero().T.float()).numpy()
    reach = SIDE / 2 - 4
    centre += np.round(centre.clip(brain.max(1) - reach, brain.min(1) + reach) - centre)
    return nib.affines.from_matvec(LIA, centre - LIA @ np.full(3, SIDE / 2))


def scaled_scan(result: StoredResult) -> Volume:
    """The corrected scan, from 0 to 255, with FreeSurfer's level for the white matter."""
    scan, numbers = result.map("corrected"), result.structures.volume.data
    is_white = torch.isin(numbers, numbers.new_tensor(PARTS["wm"].numbers))
    black = scan.data[numbers > 0].min().clamp_max(0)
    gain = WHITE_LEVEL / (scan.data[is_white].median() - black)
    return scan.with_data(((scan.data - black) * gain).clamp_(0, 255))


def _ribbon(aseg: np.ndarray) -> np.ndarray:
    table = np.zeros(aseg.max() + 256, "u1")
    for key in WITHIN_WHITE:
        table[list(ALL_PARTS[key].numbers)] = PARTS["wm"].numbers
    table[list(PARTS["cortex"].numbers)] = PARTS["cortex"].numbers
    return table[aseg]


def _talairach(result: StoredResult) -> bytes:
    """The affine from the scanner to MNI305 that best lays the white surfaces on fsaverage's."""
    ours, theirs = [], []
    for side, template in standard_surfaces().items():
        found, is_cortex = result.hemispheres[side], template.regions > 0
        ours.append(found.white[nearest_points(found.sphere.T, template.sphere[is_cortex].T)])
        theirs.append(template.white[is_cortex])
    points = np.pad(torch.cat(ours).double().numpy(), [(0, 0), (0, 1)], constant_values=1)
    matrix = np.linalg.lstsq(points, torch.cat(theirs).double().numpy(), rcond=None)[0].T
    rows = "\n".join(" ".join(f"{value:.6f}" for value in row) for row in matrix)
    start = "MNI Transform File\n% brainseg-torch\n\nTransform_Type = Linear;\nLinear_Transform ="
    return f"{start}\n{rows};\n".encode()


def volume_files(
    result: StoredResult, scan: Volume, desikan: Tensor, affine: np.ndarray
) -> dict[str, bytes]:
    """`scan` is the `scaled_scan`, and `desikan` (X, Y, Z) the structures with his regions."""
    points = Volume(torch.empty(0, SIDE, SIDE, SIDE), torch.from_numpy(affine)).points_mm()

    def conformed(values: Tensor, mode: str, dtype: str) -> np.ndarray:
        found = scan.with_data(values[None].float()).sample(points, mode=mode, pad="zeros")
        return found[0].round().numpy().astype(dtype)

    def encoded(voxels: np.ndarray) -> bytes:
        return igzip.compress(nib.MGHImage(voxels, affine).to_bytes(), 1, mtime=0)

    head = conformed(scan.data[0], "bilinear", "u1")
    dkt = conformed(result.structures.volume.data[0], "nearest", "i4")
    aseg = as_structures(torch.from_numpy(dkt)).numpy()
    is_brain = conformed(result.map("mask").data[0], "nearest", "?")
    images = dict.fromkeys(("orig", "nu", "T1"), encoded(head))
    images |= dict.fromkeys(("brainmask", "brain", "norm"), encoded(head * is_brain))
    images |= {
        "aseg": encoded(aseg),
        "ribbon": encoded(_ribbon(aseg)),
        "aparc+aseg": encoded(conformed(desikan, "nearest", "i4")),
        "aparc.DKTatlas+aseg": encoded(dkt),
    }
    files = {f"mri/{name}.mgz": content for name, content in images.items()}
    return files | {"mri/transforms/talairach.xfm": _talairach(result)}
