import gzip

import nibabel as nib
import numpy as np
import pytest
import SimpleITK
import torch
from helpers import dice_of, voxels
from scipy import ndimage

import brainseg_torch as bs
from brainseg_torch.io.images import read_image
from brainseg_torch.io.inputs import read_inputs, read_mask


def saved(path, array, affine, kind=nib.Nifti1Image):
    nib.save(kind(array, affine), path)
    return path


@pytest.mark.parametrize("seed", range(12))
def test_any_order_of_axes_reads_as_the_same_volume_and_writes_back(seed):
    rng = np.random.default_rng(seed)
    affine = nib.affines.from_matvec(np.diag([1, 2, 3]) + rng.normal(0, 0.1, (3, 3)), [5, 6, 7])
    image = nib.Nifti1Image(rng.random((8, 9, 10), np.float32), affine)
    turned = image.as_reoriented(np.c_[rng.permutation(3), rng.choice([-1, 1], 3)])
    plain, read = read_image(image).volume, read_image(turned)
    assert torch.equal(read.volume.data, plain.data) and read.volume.same_grid(plain)
    box = (slice(1, 6), slice(0, 4), slice(3, 9))
    expected = torch.zeros(8, 9, 10)
    expected[box] = plain.data[0][box]
    assert torch.equal(read.grid.from_file(read.grid.place(plain.data[0][box], box)), expected)
    boxed = nib.Nifti1Image.from_bytes(gzip.decompress(read.grid.encode(plain.data[0][box], box)))
    assert torch.equal(read_image(boxed).volume.data[0], expected)
    again = read.grid.interpolate(read.volume, read.volume)
    written = nib.Nifti1Image.from_bytes(read.grid.encode(again, compress=False))
    np.testing.assert_allclose(voxels(written), voxels(turned), atol=1e-6)
    np.testing.assert_allclose(written.affine, turned.affine, atol=1e-6)


def test_flipping_and_permuting_the_axes_does_the_same_to_the_labels(head, model, result):
    turn = np.array([[2, -1], [0, 1], [1, -1]])
    labels = bs.segment(head[0].as_reoriented(turn), model=model).labels
    assert (labels.numpy() == nib.apply_orientation(result.labels.numpy(), turn)).all()


def changed_header(image, way):
    affine = image.affine.copy()
    if way in ("meter", "micron"):
        affine[:3] *= 1e-3 if way == "meter" else 1e3
        image.header.set_xyzt_units(way)
    affine[:3, 3] += 4000 * (way == "far")
    affine[0, 1] += 0.03 * (way == "shear")
    image.set_sform(affine, 0 if way == "qform only" else 1)
    image.set_qform(np.diag([-1, 1, 1, 1]) @ affine if way == "disagree" else affine, 1)
    return image


def changed_voxels(array, way):
    hot = array.copy()
    hot[30, 40, 40] = 1e9
    return {
        "tiny": array * 1e-6,
        "z-scored": (array - array.mean()) / array.std(),
        "nan": np.where(array < np.percentile(array, 10), np.nan, array),
        "hot": hot,
        "trailing": array[..., None, None],
    }.get(way, array)


WAYS = "meter,micron,far,shear,qform only,disagree,tiny,z-scored,nan,hot,trailing,scaled big-endian"


@pytest.mark.parametrize("way", WAYS.split(","))
def test_the_same_scan_saved_another_way_gives_the_same_labels(way, head, model, result, tmp_path):
    header = nib.Nifti1Header(endianness=">") if way.startswith("scaled") else None
    image = nib.Nifti1Image(changed_voxels(voxels(head[0]), way), head[0].affine, header)
    image.set_data_dtype(">i2" if header else "f4")
    nib.save(changed_header(image, way), path := tmp_path / "tête 1.nii.gz")
    found = bs.segment(path, model=model)
    assert (dice_of(found.labels, result.labels) > 0.99).all()
    assert found.volumes_ml == pytest.approx(result.volumes_ml, rel=0.01)
    assert any("disagree" in warning for warning in found.warnings) == (way == "disagree")
    found.save(tmp_path / "out", report=False)
    source, bias = nib.load(path).header, nib.load(tmp_path / "out/bias.nii.gz").header
    assert bias.get_data_dtype() == np.float32
    for form in ("get_qform", "get_sform"):
        np.testing.assert_equal(getattr(bias, form)(coded=True), getattr(source, form)(coded=True))


@pytest.mark.parametrize("name", ["two.nii", "pair.img", "a.mgz", "a.nrrd", "a.mha", "a.mhd"])
def test_every_format_reads_as_the_same_volume(name, head, scan_file, tmp_path):
    kinds = {"two.nii": nib.Nifti2Image, "pair.img": nib.Nifti1Pair, "a.mgz": nib.MGHImage}
    if name in kinds:
        saved(tmp_path / name, voxels(head[0]), head[0].affine, kinds[name])
    else:
        SimpleITK.WriteImage(SimpleITK.ReadImage(scan_file), tmp_path / name)
    found, expected = read_image(tmp_path / name), read_image(scan_file).volume
    assert torch.equal(found.volume.data, expected.data) and found.volume.same_grid(expected)
    written = type(found.grid.header).from_header(found.grid.header)
    np.testing.assert_allclose(written.get_best_affine(), head[0].affine, atol=1e-4)


@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz", "a.hdr"])
def test_a_quaternion_a_rounding_error_over_1_is_a_half_turn(name, tmp_path):
    array = np.random.default_rng(0).random((8, 9, 10), np.float32)
    image = nib.Nifti1Image(array, None)
    image.header["qform_code"], image.header["quatern_d"] = 1, 1.00001
    nib.save(image, tmp_path / name)
    read = read_image(tmp_path / name)
    assert (read.volume.data[0].numpy() == array[::-1, ::-1]).all() and not read.warnings
    written = nib.Nifti1Image.from_bytes(read.grid.encode(read.volume.data[0], compress=False))
    assert nib.aff2axcodes(written.affine) == ("L", "P", "S")


def test_echoes_in_a_4d_file_are_combined_with_a_word(head):
    array = voxels(head[0])
    inputs = read_inputs([nib.Nifti1Image(np.stack([array, 0.75 * array], 3), head[0].affine)])
    np.testing.assert_allclose(inputs.images[0].volume.data[0], 1.25 / 2**0.5 * array, rtol=1e-5)
    assert "echoes" in inputs.warnings[0]


@pytest.mark.parametrize(("kind", "stored"), [("i2", "i2"), ("i2", "f4"), ("i1", "i1")])
def test_an_overflow_is_undone(kind, stored, head):
    array, limit = voxels(head[0]).clip(0), np.iinfo(kind).max
    true = np.rint(array * 1.5 * limit / array.max())
    read = read_image(nib.Nifti1Image(true.astype(int).astype(kind).astype(stored), np.eye(4)))
    assert (read.volume.data[0].numpy() == true).all() and "overflowed" in read.warnings[0]


def test_a_scan_that_fills_the_signed_range_is_left_alone(head):
    array = voxels(head[0]).clip(0, np.percentile(voxels(head[0]), 99))
    stored = (array * 65535 / array.max() - 32768).astype("i2")
    read = read_image(nib.Nifti1Image(stored, head[0].affine))
    assert (read.volume.data[0].numpy() == stored).all() and not read.warnings


def test_a_brain_z_scored_in_its_mask_gives_its_labels_without_a_warning(head, model):
    array, brain = voxels(head[0]), voxels(head[1]) > 0
    scored = (array - array[brain].mean()) / array[brain].std()
    plain, found = (
        bs.segment(nib.Nifti1Image(each * brain, head[0].affine), model=model)
        for each in (array, scored)
    )
    assert not found.warnings and (dice_of(found.labels, plain.labels)[1:] > 0.97).all()


def no_scan(kind, path, head):
    array, rng = voxels(head[0]), np.random.default_rng(0)
    brain = voxels(head[1]) > 0
    bone, scalp = (ndimage.binary_dilation(brain, iterations=steps) for steps in (2, 5))
    hounsfield = np.select([brain, bone, scalp], [35, 1100, 0], -1000) + rng.normal(
        0, 5, brain.shape
    )
    arrays = {
        "zeros": 0 * array,
        "flat": 0 * array + 7,
        "noise": rng.random(array.shape, np.float32),
        "one slice": array[:, :, 40],
        "three slices": array[:, :, 40:43],
        "series": np.stack([array] * 3, 3),
        "colour": np.zeros(array.shape, [("R", "u1"), ("G", "u1"), ("B", "u1")]),
        "labels": voxels(head[1]),
        "parcels": rng.integers(99, size=(9, 9, 9)).repeat(9, 0).repeat(9, 1).repeat(9, 2) / 1,
        "ct": hounsfield,
        "unsigned ct": (hounsfield + 1024).clip(0),
    }
    saved(path, arrays.get(kind, array), head[0].affine)
    if kind == "huge":
        header = nib.Nifti1Header()
        header.set_data_shape((30000,) * 3)
        with nib.openers.Opener(path, "wb") as file:
            header.write_to(file)
    if kind in ("cut", "text", "flipped bit"):
        raw = bytearray(path.read_bytes())
        raw[-6] ^= 1
        path.write_bytes({"cut": raw[:9000], "text": b"hello\n" * 99}.get(kind, raw))


@pytest.mark.parametrize(
    ("kind", "cause"),
    {
        "zeros": "empty", "flat": "empty", "noise": "noise", "one slice": "slices",
        "three slices": "slices", "series": "3 volumes", "colour": "colour", "labels": "label map",
        "huge": "limit", "cut": "cut off", "text": "not an image", "flipped bit": "damaged",
        "parcels": "label map", "ct": "CT", "unsigned ct": "CT",
    }.items(),
)  # fmt: skip
def test_what_is_no_scan_is_refused_with_its_name_and_cause(kind, cause, head, tmp_path):
    no_scan(kind, path := tmp_path / "odd.nii.gz", head)
    with pytest.raises(bs.InputError, match=rf"odd\.nii\.gz .*{cause}"):
        read_inputs([path])


def test_masks_of_any_type_and_grid_agree(head):
    scan, brain, affine = read_image(head[0]).volume, voxels(head[1]) > 0, head[0].affine
    finer = brain.repeat(2, 0).repeat(2, 1).repeat(2, 2)
    halved = affine @ nib.affines.from_matvec(np.eye(3) / 2, [-0.25] * 3)
    nudged = nib.affines.from_matvec(affine[:3, :3], [1e-3] * 3)
    for array, grid in ((brain * 255, affine), (0.9 * brain + 0.01, nudged), (finer, halved)):
        assert (read_mask(nib.Nifti1Image(array.astype("f4"), grid), scan).numpy() == brain).all()


@pytest.mark.parametrize(
    ("shift", "size", "cause"), [(0, 0, "empty"), (900, 9, "misses"), (0, 6, "misses")]
)
def test_a_useless_mask_is_an_error(shift, size, cause, head, tmp_path):
    array = np.zeros(head[0].shape, "u1")
    array[:size, :size, -size - 1 : -1] = 1
    path = saved(tmp_path / "m.nii", array, nib.affines.from_matvec(2.5 * np.eye(3), [shift] * 3))
    with pytest.raises(bs.InputError, match=rf"m\.nii .*{cause}"):
        read_inputs([head[0]], path)
