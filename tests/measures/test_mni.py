import json
import os
import subprocess
from importlib.resources import files
from itertools import permutations, product

import ants
import nibabel as nib
import numpy as np
import pytest
import SimpleITK
import torch
from deno import find_deno_bin
from helpers import summary_of, voxels

from brainseg_torch.cli.main import main
from brainseg_torch.core.filters import gaussian_blur
from brainseg_torch.core.volume import Volume
from brainseg_torch.measures.mni.template import standard_grid
from brainseg_torch.preprocess.diffeomorphic import (
    Level,
    composed,
    exponential,
    register_diffeomorphic,
)
from brainseg_torch.preprocess.registration import jacobian_determinant

SPACE = "space-MNI152NLin2009cAsym"


def cube(data):
    return Volume(data, torch.diag(torch.tensor([2, 2, 2, 1], dtype=torch.float64)))


def test_the_exponential_equals_many_small_steps_and_passes_gradcheck():
    velocity = cube(30 * gaussian_blur(torch.randn(3, 16, 16, 16, dtype=torch.float64), (3,) * 3))
    points = velocity.points_mm()
    for _ in range(200):
        points = points + velocity.sample(points) / 200
    error = exponential(velocity, 7).data - (points - velocity.points_mm())
    assert error.abs().mean() < 0.02 < velocity.data.abs().mean() / 10
    small = (0.3 * torch.randn(3, 3, 3, 3, dtype=torch.float64)).requires_grad_()
    assert torch.autograd.gradcheck(lambda v: exponential(cube(v), 2).data, small, fast_mode=True)


def test_a_known_warp_is_found_unfolded_with_its_inverse():
    fixed = cube((40 * gaussian_blur(torch.randn(3, 24, 24, 24), (1.5,) * 3)).sigmoid())
    true = cube(60 * gaussian_blur(torch.randn(3, 24, 24, 24), (5,) * 3))
    moving = cube(fixed.sample(fixed.points_mm() + true.data))
    levels = [Level(4, 10, 6, 2), Level(2, 10, 4, 1)]
    warp = register_diffeomorphic(fixed, moving, torch.eye(4), torch.ones(24, 24, 24), levels)
    inner = (slice(None), *[slice(4, -4)] * 3)
    assert (warp.back.data - true.data)[inner].abs().mean() < 0.2 * true.data[inner].abs().mean()
    assert jacobian_determinant(cube(warp.to_moving(fixed))).min() > 0
    assert composed(warp.ahead, warp.back).data[inner].norm(dim=0).mean() < 0.05


@pytest.fixture(scope="module")
def study(head, tmp_path_factory):
    """A BIDS run: an oblique scan with its axes in another order, with an atlas of two halves.

    Its sform is aligned to something else, so ITK places it by its qform, and we do not.
    """
    root = tmp_path_factory.mktemp("study")
    (root / "raw/sub-01/anat").mkdir(parents=True)
    (root / "raw/dataset_description.json").write_text(
        json.dumps({"Name": "t", "BIDSVersion": "1.10.0"})
    )
    turn = nib.affines.from_matvec(nib.eulerangles.euler2mat(0.15, -0.1, 0.25), [-80, 10, 30])
    scan = nib.Nifti1Image(voxels(head[0]), turn @ head[0].affine).as_reoriented(
        [[2, -1], [0, -1], [1, 1]]
    )
    scan.set_qform(np.linalg.inv(turn) @ scan.affine, 1, update_affine=False)
    nib.save(scan, root / "raw/sub-01/anat/sub-01_T1w.nii.gz")
    halves = standard_grid(torch.empty(0, 48, 56, 48))
    labels = np.where(halves.points_mm()[0] < 0, 7, 1200).astype("i2")
    nib.save(nib.Nifti1Image(labels, halves.affine.numpy()), root / "atlas.nii")
    words = ["bids", root / "raw", root / "out", "participant", "--atlas", root / "atlas.nii"]
    assert main([*map(str, words), "--measure", "structures"]) == 0
    return root / "out/sourcedata/brainseg/sub-01_T1w"


@pytest.mark.parametrize("extension", ["nii.gz", "h5"])
def test_ants_gets_our_images_from_our_transforms(study, extension):
    anat = study.parents[2] / "sub-01/anat"
    to_mni, from_mni = (
        str(anat / f"sub-01_from-{source}_to-{target}_mode-image_xfm.{extension}")
        for source, target in permutations(("T1w", "MNI152NLin2009cAsym"))
    )
    native, standard = (ants.image_read(str(study / n)) for n in ("pve_gm.nii.gz", "mni/gm.nii.gz"))
    there = ants.apply_transforms(standard, native, [to_mni])
    assert np.abs(there.numpy() - standard.numpy()).mean() < 1e-3 < standard.numpy().mean() / 50
    back = ants.apply_transforms(native, standard, [from_mni])
    assert np.corrcoef(back.numpy().ravel(), native.numpy().ravel())[0, 1] > 0.99


def test_the_fields_cover_their_grids_and_agree_with_the_composites(study):
    for name, reference in (("to_mni", "mni/gm.nii.gz"), ("from_mni", "pve_gm.nii.gz")):
        grid, field = (nib.load(study / each) for each in (reference, f"mni/{name}.nii.gz"))
        corners = list(product(*((0, size - 1) for size in grid.shape)))
        index = nib.affines.apply_affine(np.linalg.inv(field.affine) @ grid.get_qform(), corners)
        assert (index >= 0).all() and (index <= np.array(field.shape[:3]) - 1).all()
        grey = np.argwhere(voxels(grid) > 0.5)[::499]
        points = nib.affines.apply_affine(grid.get_qform(), grey) * [-1, -1, 1]
        vectors = SimpleITK.ReadImage(study / f"mni/{name}.nii.gz", SimpleITK.sitkVectorFloat64)
        ways = (
            SimpleITK.DisplacementFieldTransform(vectors),
            SimpleITK.ReadTransform(study / f"mni/{name}.h5"),
        )
        first, second = (np.array([way.TransformPoint(p) for p in points]) for way in ways)
        # `to_mni` differs by rounding alone. `from_mni` has been resampled onto the scan's axes.
        assert np.abs(first - second).mean() < {"to_mni": 0.01, "from_mni": 0.05}[name]


def test_nothing_folds_and_modulation_keeps_the_volume(study, data):
    summary, template = summary_of(study), nib.load(data / "mni/icbm152_2009c_asym_brain.nii.gz")
    assert summary["mni"]["jacobian_min"] > 0 and summary["mni"]["round_trip_mm"] < 0.2
    assert not summary["warnings"]
    for name in ("gm", "wm"):
        image = nib.load(study / f"mni/{name}_modulated.nii.gz")
        assert image.shape == template.shape and (image.affine == template.affine).all()
        assert voxels(image).sum() / 1000 == pytest.approx(summary["volumes_ml"][name], rel=0.01)
    inside = voxels(template) > 0
    assert (
        np.corrcoef(voxels(study / "mni/corrected.nii.gz")[inside], voxels(template)[inside])[0, 1]
        > 0.7
    )


def test_an_atlas_shares_out_the_grey_matter(study):
    summary = summary_of(study)
    left, right = (summary["atlas_gm_ml"][name] for name in ("7", "1200"))
    assert left + right == pytest.approx(summary["volumes_ml"]["gm"], rel=0.01)
    cortex = [summary["structures_ml"][f"{side}-Cerebral-Cortex"] for side in ("Left", "Right")]
    assert right - left == pytest.approx(cortex[1] - cortex[0], abs=8)
    assert (study.parent / "atlas.tsv").read_text().startswith("subject\t7\t1200")


def test_bids_gets_standard_space_and_a_dseg_with_its_table(study):
    anat = study.parents[2] / "sub-01/anat"
    for name in (f"{SPACE}_desc-preproc_T1w", f"{SPACE}_label-GM_probseg", "desc-structures_dseg"):
        assert (anat / f"sub-01_{name}.nii.gz").exists()
    assert "17\tLeft-Hippocampus\n" in (anat / "sub-01_desc-structures_dseg.tsv").read_text()


def test_the_derivatives_pass_the_official_validator_and_probsegs_are_probabilities(study):
    out, validator = study.parents[2], files("bids_validator_deno") / "bids-validator.js"
    assert main(["bids", str(out.parent / "raw"), str(out), "group"]) == 0
    words = [find_deno_bin(), "run", "--allow-read", "--allow-env", validator, out, "--json"]
    offline = os.environ | {"DENO_NO_UPDATE_CHECK": "1"}
    issues = json.loads(subprocess.run(words, capture_output=True, env=offline).stdout)["issues"]
    assert [each for each in issues["issues"] if each["severity"] == "error"] == []
    ranges = [(voxels(path).min(), voxels(path).max()) for path in out.rglob("*_probseg.nii.gz")]
    assert len(ranges) == 5 and all(low == 0 and 0.99 < high <= 1 for low, high in ranges)
