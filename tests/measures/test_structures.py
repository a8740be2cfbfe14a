import csv

import nibabel as nib
import numpy as np
import pytest
import torch
from helpers import summary_of, voxels
from scipy import ndimage

import brainseg_torch as bs
from brainseg_torch.cli.main import main
from brainseg_torch.core.anatomy import LEFT
from brainseg_torch.core.filters import gaussian_blur, resize
from brainseg_torch.io.images import read_image
from brainseg_torch.measures.contract import Head
from brainseg_torch.measures.structures.fractions import largest_fraction, sharpened_fractions
from brainseg_torch.measures.structures.measure import Structures


def volumes_of(array, affine, model, **options):
    image = nib.Nifti1Image(np.ascontiguousarray(array), affine)
    return bs.segment(image, model=model, measure="structures", **options)


def test_a_real_head_matches_the_experts(data, model):
    result = bs.segment(data / "miccai2012/1000.nii.gz", model=model, measure="structures")
    ours, theirs = (
        result.images["structures"].numpy(),
        voxels(data / "miccai2012/1000_structures.nii.gz"),
    )
    for a, b, least in (
        (10, 60, 0.84),
        (49, 59, 0.84),
        (12, 58, 0.8),
        (53, 47, 0.72),
        (4, 52, 0.8),
    ):
        assert (
            2 * ((ours == a) & (theirs == b)).sum() / ((ours == a).sum() + (theirs == b).sum())
            > least
        )
    labels = result.labels.numpy()
    # These experts count narrow sulci as cortex, and FreeSurfer's protocol does not.
    within = ndimage.binary_erosion(theirs > 0) & (theirs >= 100)
    bright = result.corrected[0].numpy() > np.percentile(result.corrected[0].numpy()[within], 10)
    assert (labels[within & bright] == 1).mean() < 0.02, "small ventricles must not widen CSF"
    first = bs.segment(data / "miccai2012/1000.nii.gz", config="dmc-em-1").labels.numpy()
    assert (first[theirs >= 100] == 1).mean() < 0.05
    assert (labels[np.isin(theirs, (55, 56))] == 2).mean() > 0.75, "the pallidum is grey"
    assert result.summary["icv_ml"] is None and not result.summary["structures_flagged"]


def test_structures_keep_their_tissue_and_change_none(measured, fine_head, model):
    numbers, plain = measured.images["structures"], bs.segment(fine_head[0], model=model)
    assert torch.equal(plain.labels, measured.labels) and torch.equal(numbers > 0, plain.mask)
    for label, members in ((1, [4, 43, 14, 15, 24]), (2, [10, 17, 47, 52, 1024]), (3, [2, 46, 16])):
        assert all(plain.labels[numbers == n].unique().tolist() == [label] for n in members)
    assert measured.summary["icv_ml"] == pytest.approx(sum(plain.volumes_ml.values()), rel=0.06)
    assert measured.summary["icv_ml"] > sum(plain.volumes_ml.values()) - 0.1


def test_volumes_add_up_to_the_tissues_and_pass_gradcheck():
    anatomy = torch.rand(LEFT + 1, 2, 3, 2, dtype=torch.float64).requires_grad_()
    tissues = torch.rand(3, 4, 6, 4, dtype=torch.float64).requires_grad_()

    def volumes(anatomy, tissues):
        return torch.stack([*sharpened_fractions(anatomy).volumes_ml(tissues, 0.5).values()])

    torch.testing.assert_close(volumes(anatomy, tissues).sum(), tissues.sum() / 2)
    assert torch.autograd.gradcheck(volumes, (anatomy, tissues), fast_mode=True)


def test_a_volumes_gradient_reaches_the_image_near_the_structure(head, model):
    volume = read_image(head[0]).volume
    image = volume.with_data(volume.data.clone().requires_grad_())
    found = model([image])
    volumes = Structures().volumes_ml(Head(model, [image], found, found.prepared.lesion))
    left, right = (
        torch.autograd.grad(volumes["Left-Hippocampus"], image.data)[0].square().chunk(2, 1)
    )
    assert left.sum() > 3 * right.sum() > 0


def test_left_and_right_follow_the_header(head, model):
    array, affine = voxels(head[0]), head[0].affine
    plain, mirrored = (
        volumes_of(a, affine, model).images["structures"] for a in (array, array[::-1])
    )
    for numbers in (plain, mirrored):
        left, right = ((numbers == n).nonzero()[:, 0].float().mean() for n in (17, 53))
        assert left < len(numbers) / 2 < right


def test_what_the_view_cuts_gets_no_volume(head, model):
    result = volumes_of(voxels(head[0])[:, :, :56], head[0].affine, model)
    volumes = result.summary["structures_ml"]
    assert volumes["Left-Cerebral-Cortex"] is None and result.summary["icv_ml"] is None
    assert volumes["Left-Hippocampus"] > 1 and "cut by the field of view" in result.warnings[-1]


def test_zeros_cut_the_cortex_where_a_view_ended_and_not_where_csf_was_stripped(data, model):
    image = nib.load(data / "miccai2012/1003.nii.gz")
    image = nib.as_closest_canonical(image).slicer[::2, ::2, ::2]
    whole = volumes_of(voxels(image), image.affine, model)
    tight = voxels(image) * (whole.labels.numpy() > 1)
    cut = tight * (np.arange(image.shape[2]) < np.nonzero(tight)[2].max() - 15)
    for values, is_cut in ((tight, False), (cut, True)):
        flags = volumes_of(values, image.affine, model).summary["structures_flagged"]
        assert ("Left-Cerebral-Cortex" in flags) == is_cut


def test_the_command_writes_the_table_and_flags_what_a_lesion_covers(measured, fine_head, tmp_path):
    scan, lesion, out = tmp_path / "a.nii", tmp_path / "lesion.nii", tmp_path / "out"
    nib.save(fine_head[0], scan)
    covered = (measured.images["structures"] == 12).byte().numpy()
    nib.save(nib.Nifti1Image(covered, fine_head[0].affine), lesion)
    words = ["segment", str(scan), "-o", str(out), "--lesion", str(lesion)]
    assert main([*words, "--measure", "structures"]) == 0
    (row,) = csv.DictReader((out / "structures.tsv").read_text().splitlines(), delimiter="\t")
    assert row["Left-Putamen"] == "n/a" and 2 < float(row["Right-Putamen"]) < 8
    assert summary_of(out / "a")["structures_flagged"]["Left-Putamen"] == "covered by the lesion"
    assert "17 Left-Hippocampus 220 216 20 0" in (out / "a/structures.txt").read_text()
    assert "Hippocampus" in (out / "a/report.html").read_text()
    assert main(words) == 0 and (out / "a/structures.txt").exists(), "a result keeps its measures"


def test_an_unknown_measure_is_wrong_usage(scan_file, tmp_path, capsys):
    assert main(["segment", str(scan_file), "-o", str(tmp_path / "o"), "--measure", "cortx"]) == 2
    assert "Did you mean 'cortex'" in capsys.readouterr().err


@pytest.mark.parametrize("shape", [(19, 23, 17), (30, 9, 4)])
def test_the_largest_share_is_that_of_the_whole_interpolation(shape):
    fractions = (60 * gaussian_blur(torch.randn(9, 10, 12, 9), (2, 2, 2))).softmax(0)
    region = gaussian_blur(torch.randn(shape), (3, 3, 3)) > 0
    expected = resize(fractions, shape).argmax(0)
    assert torch.equal(largest_fraction(fractions, region)[region].long(), expected[region])
