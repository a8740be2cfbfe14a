import copy
import gzip
import json
import shutil
from functools import partial

import nibabel as nib
import numpy as np
import pytest
import torch
from helpers import summary_of, voxels
from scipy import ndimage

import brainseg_torch as bs
from brainseg_torch.core.rounding import to_digits, to_steps_of
from brainseg_torch.core.volume import Volume
from brainseg_torch.io.bids import describe_dataset, export_derivatives, record_earlier_export
from brainseg_torch.io.gifti import encode_surface
from brainseg_torch.io.volumes import encode_volume
from brainseg_torch.measures.contract import Figure, Finding
from brainseg_torch.measures.cortex.files import _as_finding
from brainseg_torch.report import scan_page
from brainseg_torch.results.summary import with_findings


def with_finding(result, finding):
    result = copy.copy(result)
    result.findings = {"own": finding}
    result.summary = with_findings(result.summary, result.findings)
    return result


def test_a_measures_own_file_is_written_exported_and_overwritten(result, tmp_path):
    name, folder = "surf/lh.own.surf.gii", tmp_path / "sub-01_T1w"
    finding = Finding(files={name: lambda: b"mesh"}, bids={name: "hemi-L_own.surf.gii"})
    with_finding(result, finding).save(folder, report=False)
    export_derivatives(folder, tmp_path / "out", overwrite=False)
    exported = tmp_path / "out/sub-01/anat/sub-01_hemi-L_own.surf.gii"
    assert (folder / name).read_bytes() == exported.read_bytes() == b"mesh"
    result.save(folder, report=False, overwrite=True)
    (own := exported.with_name("sub-01_desc-own_mask.nii.gz")).touch()
    export_derivatives(folder, tmp_path / "out", overwrite=True)
    assert not (folder / "surf").exists() and not exported.exists() and own.exists()

    result.save(folder, report=False, overwrite=True, images=False)
    export_derivatives(folder, tmp_path / "out", overwrite=True)
    assert [path.name for path in folder.iterdir()] == ["summary.json"]
    assert summary_of(folder)["volumes_ml"] == result.volumes_ml
    assert list(own.parent.iterdir()) == [own]


def test_smriprep_finds_every_surface_on_our_mesh(result, tmp_path):
    def surface(kind, size):
        return partial(encode_surface, "lh", kind, size * torch.eye(3), torch.tensor([[0, 1, 2]]))

    ours = {"white": ("white", 2), "pial": ("pial", 4), "sphere.reg": ("sphere", 100)}
    finding = _as_finding({("lh", f"{name}.surf"): surface(*each) for name, each in ours.items()})
    with_finding(result, finding).save(folder := tmp_path / "sub-01_T1w", report=False)
    export_derivatives(folder, tmp_path, overwrite=False)
    for name, size in {"white": 2, "midthickness": 3, "pial": 4, "sphere": 100}.items():
        found = nib.load(tmp_path / f"sub-01/anat/sub-01_hemi-L_{name}.surf.gii")
        points, faces = found.agg_data()
        assert (points == size * np.eye(3)).all() and faces.tolist() == [[0, 1, 2]]


def test_an_earlier_releases_derivatives_are_overwritten_and_a_users_are_not(result, tmp_path):
    result.save(folder := tmp_path / "sub-01_T1w", report=False)
    export_derivatives(folder, tmp_path, overwrite=False)
    shutil.rmtree(tmp_path / ".exported")
    (folder / "summary.json").write_text(json.dumps(result.summary))
    (own := tmp_path / "sub-01/anat/sub-01_label-lesion_mask.nii.gz").touch()
    record_earlier_export(folder, tmp_path)
    result.save(folder, report=False, overwrite=True, images=False)
    export_derivatives(folder, tmp_path, overwrite=True)
    assert list(own.parent.iterdir()) == [own]


def test_a_map_in_standard_space_says_so_in_its_header(result, tmp_path):
    volume = Volume(torch.rand(1, 4, 4, 4), torch.eye(4).double())
    finding = Finding(images={"mni/gm": volume, "mni/from_mni": volume})
    with_finding(result, finding).save(tmp_path, report=False)
    headers = [nib.load(tmp_path / f"{name}.nii.gz").header for name in finding.images]
    assert [(each["sform_code"], each["qform_code"]) for each in headers] == [(4, 4), (1, 1)]


def test_the_files_are_rounded_within_their_stated_errors(result, tmp_path):
    result.save(tmp_path, report=False)
    for name in ("corrected", "bias"):
        found = voxels(tmp_path / f"{name}.nii.gz")
        np.testing.assert_allclose(found, getattr(result, name)[0], rtol=2**-12)
    for kind, exact in (("prob", result.posteriors), ("pve", result.fractions)):
        found = np.stack([voxels(tmp_path / f"{kind}_{name}.nii.gz") for name in result.classes])
        np.testing.assert_allclose(found, exact, rtol=0, atol=1e-3)
        assert found.min() == 0 and (found.sum(0) == result.mask.numpy()).all()
    ml = found.sum((1, 2, 3), float) * abs(np.linalg.det(result.affine)) / 1000
    assert ml == pytest.approx(list(result.volumes_ml.values()), rel=1e-4)


@pytest.mark.parametrize("scale", [1e-6, 1, 3e5])
@pytest.mark.parametrize(("brightest", "dtype"), [(5, "int16"), (500, "float32")])
def test_a_map_is_stored_as_integers_only_if_they_hold_it_exactly(scale, brightest, dtype):
    exact = scale * torch.randn(1, 6, 5, 4).clamp(-3, 3)
    exact[0, 0, 0, 0] = scale * brightest
    rounded = to_steps_of(exact, torch.tensor(float(scale)))
    content = encode_volume(Volume(rounded, torch.eye(4, dtype=torch.float64)))
    image = nib.Nifti1Image.from_bytes(gzip.decompress(content))
    assert image.get_data_dtype() == dtype and (image.get_fdata() == rounded[0].numpy()).all()
    assert (rounded - exact).abs().max() <= scale / 2048


def test_digits_are_dropped_at_any_scale():
    values = torch.randn(1000) * 10.0 ** torch.randint(-30, 30, (1000,))
    mantissa, exponent = np.frexp(values.double().numpy())
    nearest = np.ldexp(np.trunc(mantissa * 4096 + np.sign(mantissa) / 2) / 4096, exponent)
    assert (to_digits(values).numpy() == nearest).all()


def test_the_pictures_show_nothing_far_from_the_brain(result, tmp_path, monkeypatch):
    shown = []
    monkeypatch.setattr(scan_page, "thumbnail", lambda scan, *_: shown.append(scan) or b"")
    monkeypatch.setattr(
        scan_page,
        "scan_page",
        lambda _, image, **__: shown.append(image.data[0]) or "",
    )
    whole, brain = result._maps.boxed_scan(), result._maps.boxed_labels > 0
    with_finding(result, Finding(figures=[Figure("", "", whole, whole)])).save(tmp_path)
    mm = torch.from_numpy(ndimage.distance_transform_edt(~brain, whole.spacing_mm))
    assert len(shown) == 2 and whole.data[0][mm > 11].max() > whole.data[0][brain].mean()
    scan, corrected = sorted(shown, key=lambda each: int((each != whole.data[0]).sum()))
    assert (scan[mm > 11] == scan.min()).all() and corrected[mm > 11].max() <= 2 * scan.min()
    assert (scan == whole.data[0])[mm < 5].float().mean() > 0.999
    expected = result._maps.grid.from_file(result.corrected[0])[result._maps.box]
    torch.testing.assert_close(corrected[mm < 3], expected[mm < 3], rtol=0.01, atol=0)


@pytest.mark.parametrize("is_stripped", [False, True])
def test_a_sidecar_says_whether_the_scan_was_stripped(is_stripped, result, tmp_path):
    result.save(folder := tmp_path / "sub-01_T1w", report=False)
    if is_stripped:
        brain = result.corrected[0] * result.mask
        nib.save(nib.Nifti1Image(brain.numpy(), result.affine), folder / "corrected.nii.gz")
    export_derivatives(folder, tmp_path / "out", overwrite=False)
    sidecar = tmp_path / "out/sub-01/anat/sub-01_desc-preproc_T1w.json"
    assert json.loads(sidecar.read_text()) == {"SkullStripped": is_stripped}


def test_a_rerun_keeps_what_the_user_added_to_the_dataset(tmp_path):
    describe_dataset(tmp_path)
    path, ignore = tmp_path / "dataset_description.json", tmp_path / ".bidsignore"
    own = json.loads(path.read_text()) | {"Name": "Our study", "Authors": ["Müller"]}
    own["GeneratedBy"].append({"Name": "Manual"})
    path.write_text(json.dumps(own))
    ignore.write_text(rules := ignore.read_text() + "notes/\n")
    describe_dataset(tmp_path)
    assert json.loads(path.read_bytes()) == own and ignore.read_text() == rules
    path.write_text('{"Name": "Raw", "Acknowledgements": "brainseg-torch"}')
    with pytest.raises(bs.InputError, match="another dataset"):
        describe_dataset(tmp_path)
