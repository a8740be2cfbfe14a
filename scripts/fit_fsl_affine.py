"""Print `TO_FSL` of `io/atlases/spaces.py`, the affine from our template to MNI152NLin6Asym.

    python scripts/fit_fsl_affine.py [BRAIN...]

Given brains that lie in FSL's space, best its own template, it registers ours to each. Without any,
it averages two routes through the test data: three patients whom their study had aligned to FSL's
template, and fsaverage with FreeSurfer's published matrix.
"""

import os
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import torch
from scipy.spatial import KDTree

import brainseg_torch as bs
from brainseg_torch.api import find_tissues
from brainseg_torch.io.inputs import read_inputs
from brainseg_torch.measures.mni.measure import SpatialNormalisation

DATA = Path(os.environ.get("BRAINSEG_DATA", "../shared/data"))
MNI305_TO_FSL = np.array(
    [
        [0.9975, -0.0073, 0.0176, -0.0429],
        [0.0146, 1.0009, -0.0024, 1.5496],
        [-0.0130, -0.0093, 0.9971, 1.1840],
    ]
)


@torch.no_grad()
def by_registration(brains: list) -> np.ndarray:
    model, space = bs.load_model(), SpatialNormalisation()
    warps = [space.register(find_tissues(read_inputs([brain]), model))[0] for brain in brains]
    return np.mean([warp.matrix[:3].numpy() for warp in warps], 0)


def by_fsaverage() -> np.ndarray:
    result = bs.segment(DATA / "mni/icbm152_2009c_asym_brain.nii.gz", measure="cortex")
    ours, theirs = [], []
    for side, found in result.findings["cortex"].product.items():
        sphere, white = (
            nib.load(DATA / f"fsaverage5/{side}.{name}.surf.gii").darrays[0].data
            for name in ("sphere", "white")
        )
        nearest = KDTree(found.sphere.numpy()).query(sphere / 100)[1]
        is_cortex = found.regions.numpy()[nearest] > 0
        ours.append(found.white.numpy()[nearest][is_cortex])
        theirs.append(white[is_cortex])
    start, end = (np.insert(np.concatenate(each), 3, 1, axis=1) for each in (ours, theirs))
    return MNI305_TO_FSL @ np.linalg.lstsq(start, end, rcond=None)[0].T


if __name__ == "__main__":
    if sys.argv[1:]:
        matrix = by_registration(sys.argv[1:])
    else:
        scans = map(nib.load, sorted(DATA.glob("lesions/P*_visit1_T1w.nii.gz")))
        matrix = (by_registration([s.slicer[::2, ::2, ::2] for s in scans]) + by_fsaverage()) / 2
    print(*matrix.round(4).tolist(), sep="\n")
