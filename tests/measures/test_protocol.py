import nibabel as nib
import numpy as np
import pytest
import torch
from helpers import voxels
from torch.nn.functional import grid_sample

import brainseg_torch as bs
from brainseg_torch.lightning.measures.protocol import find_mirror_images
from brainseg_torch.nn.protocol import read_candidates


def test_candidates_equal_interpolating_the_dense_atlas():
    dense = torch.randint(256, (4, 5, 6, 7), dtype=torch.uint8)
    classes = torch.rand(4, 5, 6, 7).argsort(0)
    index = torch.rand(3, 50) * torch.tensor([[4], [5], [6]])
    named, chances = read_candidates(classes.byte(), dense.gather(0, classes), index)
    grid = (2 * index.T / torch.tensor([4, 5, 6]) - 1).flip(1)[None, None, None]
    expected = grid_sample(dense[None] / 255, grid, align_corners=True)[0, :, 0, 0]
    torch.testing.assert_close(chances, expected.gather(0, named.long()), atol=2e-3, rtol=0)


def test_classes_are_paired_across_the_midline():
    counts = torch.zeros(4, 12, 9, 3)
    counts[0, :, :3] = counts[1, :3, 3:] = counts[2, 3:9, 3:] = counts[3, 9:, 3:] = 1
    assert find_mirror_images(counts).tolist() == [0, 3, 2, 1]


def test_a_labs_numbers_and_sides_are_learned(head, tmp_path):
    truth, is_left = voxels(head[1]), (np.arange(72) < 36)[:, None, None]
    own = np.select([(truth == 2) & is_left, truth == 2, truth == 3], [3001, 40002, 9]).astype("i4")
    nib.save(head[0], tmp_path / "a.nii")
    nib.save(nib.Nifti1Image(own, head[0].affine), tmp_path / "own.nii")
    (tmp_path / "t.csv").write_text("image,label\na.nii,own.nii\n")
    recipe = {"structures": {"names": {9: "White matter"}}, "training": {"network_steps": 8}}
    bs.train(recipe, tmp_path / "t.csv", out := tmp_path / "m.safetensors", progress=False)
    result = bs.segment(head[0], model=out)
    numbers = result.images["structures"].numpy()
    assert set(np.unique(numbers)) == {0, 9, 3001, 40002}
    assert min((numbers[own == n] == n).mean() for n in (9, 3001, 40002)) > 0.75
    assert list(result.summary["structures_ml"]) == ["White-matter", "label_3001", "label_40002"]


def test_too_many_classes_are_refused(head, scan_file, tmp_path):
    many = (np.arange(np.prod(head[0].shape)) % 200).reshape(head[0].shape).astype("i2")
    nib.save(nib.Nifti1Image(many, head[0].affine), tmp_path / "many.nii")
    (tmp_path / "t.csv").write_text(f"image,label\n{scan_file},many.nii\n")
    with pytest.raises(bs.InputError, match="199 classes"):
        bs.train("train_structures", tmp_path / "t.csv", tmp_path / "m.safetensors")
