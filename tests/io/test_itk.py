import subprocess
import sys

import ants
import nibabel as nib
import numpy as np
import pytest
import SimpleITK
import torch

from brainseg_torch.core.volume import Volume
from brainseg_torch.io.formats import LPS_TO_RAS
from brainseg_torch.io.images import read_image
from brainseg_torch.io.itk import encode_transform, to_itk_world
from brainseg_torch.models.reorientation import _turned
from brainseg_torch.preprocess.orientation import Turn

QFORM = np.array([[0, 0, -3, 40], [2, 0, 0, -7], [0, 1, 0, 9], [0, 0, 0, 1.0]])
TURN = nib.affines.from_matvec(nib.eulerangles.euler2mat(0.1, 0, 0.2), [2, 5, -4])
SHEAR = nib.affines.from_matvec([[1.1, 0.1, 0], [0, 1, 0], [0, 0, 0.9]])


@pytest.mark.parametrize("turn", [Turn(), Turn((0, 2, 1), (1,))])
@pytest.mark.parametrize(
    ("change", "qform_code", "sform_code"),
    [(np.eye(4), 1, 1), (TURN, 1, 2), (TURN, 1, 1), (TURN, 0, 2), (SHEAR, 1, 4), (TURN, 0, 0)],
)
def test_a_voxel_is_carried_to_where_ants_has_it(change, qform_code, sform_code, turn, tmp_path):
    voxels = np.zeros((8, 9, 10), "f4")
    voxels[1, 2, 4] = 1
    image = nib.Nifti1Image(voxels, None)
    image.set_qform(QFORM, qform_code)
    image.set_sform(change @ QFORM, sform_code)
    nib.save(image, path := tmp_path / "a.nii")
    read = _turned(read_image(path), turn)
    index = [*read.volume.data[0].nonzero()[0].tolist(), 1]
    found = (to_itk_world(read.grid, read.volume) @ read.volume.affine).numpy() @ index
    theirs = ants.transform_index_to_physical_point(ants.image_read(str(path)), (1, 2, 4))
    np.testing.assert_allclose(LPS_TO_RAS @ found, [*theirs, 1], atol=1e-3)


def _field():
    ramp = torch.arange(3 * 40**3).view(3, 40, 40, 40) // 100 % 64 / 64
    return Volume(ramp, torch.eye(4, dtype=torch.float64))


def test_transforms_are_encoded_on_several_threads_at_once():
    """In a new process, because HDF5 is least safe while it starts."""
    script = """
import torch, SimpleITK
from concurrent.futures import ThreadPoolExecutor
from brainseg_torch.io.itk import encode_transform
steps = [[torch.eye(4, dtype=torch.float64)]] * 200
assert all(ThreadPoolExecutor(8).map(encode_transform, steps))
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_a_rounded_field_is_stored_small_and_whole(tmp_path):
    field = _field()
    (path := tmp_path / "a.h5").write_bytes(encode_transform([field]))
    assert path.stat().st_size < field.data.numel()
    moved = SimpleITK.ReadTransform(str(path)).TransformPoint((-3.0, -20.0, 7.0))
    expected = (np.array([3, 20, 7]) + field.data[:, 3, 20, 7].numpy()) * [-1, -1, 1]
    np.testing.assert_allclose(moved, expected, atol=1e-6)
