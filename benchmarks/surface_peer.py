"""cat-surf's white, pial and spherical surface of one hemisphere: surface_peer.py FOLDER.

It reads `FOLDER/labels.nii`, which runs from 1 in CSF to 3 in WM, and writes `FOLDER/surf/`.
cat-surf is under the GPL and is no dependency of this project. Give it its own environment:

    python -m venv cat && cat/bin/pip install cat-surf nibabel
    CAT_SURF_PYTHON=cat/bin/python python benchmarks/surfaces.py --only peer
"""

import sys
import time
from pathlib import Path

import cat_surf
import nibabel as nib
import numpy as np

FACES = 300_000  # As many as our meshes have.


def done(step: str) -> None:
    print(f"{step}: {time.process_time():.0f} CPU seconds so far", file=sys.stderr, flush=True)


folder = Path(sys.argv[1])
image = nib.load(folder / "labels.nii")
labels = image.get_fdata(dtype=np.float32)
thickness, position, _, _ = cat_surf.vol_thickness_pbt(labels, voxelsize=image.header.get_zooms())
done("Thickness")
central, faces = cat_surf.vol_marching_cubes((position, image.affine), label=image)
done("Marching cubes")
central, faces = cat_surf.reduce_mesh(central, faces, target_faces=min(FACES, len(faces)))
central, faces = cat_surf.surf_deform(
    central, faces, (position, image.affine), remove_intersect=True
)
done("Central surface")
thickness_mm, _ = cat_surf.vol2surf((thickness, image.affine), central, faces, map_func="waverage")
pial, _, white, _ = cat_surf.surf_to_pial_white(
    central, faces, thickness_mm, image, remove_intersect=True
)
done("White and pial surfaces")
sphere, _ = cat_surf.surf_to_sphere(central, faces)
done("Sphere, without its registration")
for name, vertices in (("white", white), ("pial", pial), ("sphere", sphere)):
    arrays = [
        nib.gifti.GiftiDataArray(vertices.astype(np.float32), "NIFTI_INTENT_POINTSET"),
        nib.gifti.GiftiDataArray(faces.astype(np.int32), "NIFTI_INTENT_TRIANGLE"),
    ]
    nib.save(nib.GiftiImage(darrays=arrays), folder / f"surf/lh.{name}.surf.gii")
