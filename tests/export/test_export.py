import json
import os
import shutil
import subprocess

import mne
import nibabel as nib
import numpy as np
import pytest
from helpers import summary_of, voxels
from nibabel import freesurfer

from brainseg_torch.cli.main import main
from brainseg_torch.measures.cortex.atlases import standard_surfaces

NAME = "sub-01_T1w"


def export(result, kind, out):
    return main(["export", str(result), "--format", kind, "-o", str(out)])


@pytest.fixture(scope="module")
def subjects(measured_folder, tmp_path_factory):
    """A `SUBJECTS_DIR` with the exported cohort of one, and fsaverage5's spheres."""
    out = tmp_path_factory.mktemp("subjects")
    assert export(measured_folder.parent, "freesurfer", out) == 0
    (out / "standard/surf").mkdir(parents=True)
    for side, each in standard_surfaces().items():
        path = out / f"standard/surf/{side}.sphere.reg"
        freesurfer.write_geometry(path, 100 * each.sphere.numpy(), each.faces.numpy())
    return out


@pytest.fixture
def copied(measured_folder, tmp_path):
    return shutil.copytree(measured_folder, tmp_path / NAME)


def test_mne_makes_a_source_space_and_morphs_a_label_to_its_place(subjects):
    where = {"subjects_dir": subjects, "verbose": "error"}
    space = mne.setup_source_space(NAME, "oct5", add_dist=False, **where)
    assert [side["nuse"] for side in space] == [1026, 1026]
    labels = {each.name: each for each in mne.read_labels_from_annot(NAME, "aparc", **where)}
    assert (
        len(labels) == 68 and len(mne.read_labels_from_annot(NAME, "aparc.DKTatlas", **where)) == 62
    )
    used = [side["vertno"] for side in space]
    inside = np.r_[np.isin(used[0], labels["superiorfrontal-lh"].vertices), np.zeros(1026)]
    source = mne.SourceEstimate(inside[:, None], used, 0, 1, NAME)
    every = [np.arange(10242)] * 2
    morph = mne.compute_source_morph(source, NAME, "standard", spacing=every, **where)
    found = morph.apply(source).lh_data[:, 0] > 0.5
    expected = standard_surfaces()["lh"].desikan.numpy() == 28
    assert 2 * (found & expected).sum() / (found.sum() + expected.sum()) > 0.8
    in_mni = mne.vertex_to_mni(labels["precentral-lh"].vertices, 0, NAME, **where)
    template = standard_surfaces()["lh"]
    assert (
        np.linalg.norm(in_mni.mean(0) - template.white[template.desikan == 24].mean(0).numpy()) < 6
    )


@pytest.mark.parametrize(("side", "base"), [("lh", 1000), ("rh", 2000)])
def test_surfaces_and_annotations_lie_in_the_conformed_images(subjects, side, base, measured):
    folder = subjects / NAME
    white, _, about = freesurfer.read_geometry(folder / f"surf/{side}.white", read_metadata=True)
    pial = freesurfer.read_geometry(folder / f"surf/{side}.pial")[0]
    ours = measured.findings["cortex"].product[side]
    np.testing.assert_allclose(white + about["cras"], ours.white, atol=0.01)
    for atlas in ("aparc", "aparc.DKTatlas"):
        image = nib.load(folder / f"mri/{atlas}+aseg.mgz")
        assert image.shape == (256,) * 3 and nib.aff2axcodes(image.affine) == tuple("LIA")
        labels = freesurfer.read_annot(folder / f"label/{side}.{atlas}.annot")[0]
        to_voxels = np.linalg.inv(image.header.get_vox2ras_tkr())
        index = nib.affines.apply_affine(to_voxels, (white + pial)[labels > 0] / 2).round()
        assert (
            voxels(image)[tuple(index.astype(int).T)] == base + labels[labels > 0]
        ).mean() > 0.75
    scan, aseg = (voxels(folder / f"mri/{name}.mgz") for name in ("T1", "aseg"))
    assert scan.dtype == np.uint8 and np.median(scan[aseg == 2]) == pytest.approx(110, abs=4)
    curvature = freesurfer.read_morph_data(folder / f"surf/{side}.curv")
    assert np.corrcoef(curvature, ours.depth_mm)[0, 1] > 0.3


def read_stats(path):
    """As FreeSurfer's own scripts read it: the measures by their second name, and the rows."""
    lines = path.read_text().splitlines()
    measures = [line.split(",") for line in lines if line.startswith("# Measure ")]
    header = next(line for line in lines if line.startswith("# ColHeaders")).split()[2:]
    rows = [dict(zip(header, line.split(), strict=True)) for line in lines if line[0] != "#"]
    return {m[1].strip(): float(m[3]) for m in measures}, {row["StructName"]: row for row in rows}


def test_the_stats_hold_the_summarys_figures_in_freesurfers_columns(subjects, measured):
    summary = measured.summary
    measures, rows = read_stats(subjects / NAME / "stats/aseg.stats")
    assert measures["eTIV"] == pytest.approx(1000 * summary["icv_ml"])
    index, number, _, mm3, *_ = rows["Left-Hippocampus"].values()
    assert int(index) > 0 and number == "17"
    assert float(mm3) == pytest.approx(1000 * summary["structures_ml"]["Left-Hippocampus"])
    desikan = summary["surface_atlases"]["desikan"]
    for atlas, figures, count in (("aparc", desikan, 34), ("aparc.DKTatlas", summary, 31)):
        measures, rows = read_stats(subjects / NAME / f"stats/rh.{atlas}.stats")
        _, _, area, _, thickness, *shape = rows["insula"].values()
        assert len(rows) == count and all(float(each) > 0 for each in shape)
        assert float(area) == pytest.approx(figures["area_mm2"]["ctx-rh-insula"], abs=0.5)
        assert float(thickness) == pytest.approx(figures["thickness_mm"]["ctx-rh-insula"], abs=1e-3)
        total = sum(float(row["SurfArea"]) for row in rows.values())
        assert measures["WhiteSurfArea"] == pytest.approx(total, rel=0.01)


def test_a_second_export_spares_the_users_files_and_needs_no_atlas(subjects, copied, capsys):
    summary, out = summary_of(copied), copied.parent / "subjects"
    del summary["surface_atlases"]
    summary["structures_ml"]["Left-Putamen"] = None
    (copied / "summary.json").write_text(json.dumps(summary))
    subject = shutil.copytree(subjects / NAME, out / NAME)
    (own := subject / "surf/lh.seghead").write_text("mine")
    assert export(copied, "freesurfer", out) == 0 and own.read_text() == "mine"
    assert read_stats(subject / "stats/aseg.stats")[1]["Left-Putamen"]["Volume_mm3"] == "nan"
    before, after = (read_stats(s / "stats/lh.aparc.stats")[1] for s in (subjects / NAME, subject))
    for name, row in before.items():
        assert float(after[name]["ThickAvg"]) == pytest.approx(float(row["ThickAvg"]), abs=0.01)
    (subject / "mri/T1.mgz").write_text("FreeSurfer's own")
    assert export(copied, "freesurfer", out) == 1
    assert "T1.mgz would be replaced" in capsys.readouterr().err


def test_mrtrix_accepts_the_five_tissues(measured_folder, tmp_path):
    assert export(measured_folder, "5tt", tmp_path) == 0
    image, structures = (
        nib.load(tmp_path / f"{NAME}_5tt.nii.gz"),
        measured_folder / "structures.nii.gz",
    )
    tissues, numbers = voxels(image), voxels(structures)
    assert (image.affine == nib.load(structures).affine).all()
    assert (tissues.sum(3) == (numbers > 0)).all()
    for number, tissue in {1024: 0, 8: 0, 17: 0, 10: 1, 51: 1, 2: 2, 16: 2, 4: 3}.items():
        assert tissues[numbers == number].mean(0).argmax() == tissue
    if not shutil.which("5ttcheck"):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("MRtrix is not installed")
    said = subprocess.run(["5ttcheck", image.get_filename()], capture_output=True, text=True)
    assert said.returncode == 0 and "WARNING" not in said.stderr


def test_what_cannot_be_exported_is_named(result, copied, tmp_path, capsys):
    result.save(tmp_path / "plain", report=False)
    mask = nib.load(copied / "mask.nii.gz")
    values = voxels(mask) * (np.arange(mask.shape[2]) % 2)
    nib.save(nib.Nifti1Image(values.astype("u1"), mask.affine), copied / "mask.nii.gz")
    assert export(tmp_path, "5tt", tmp_path / "out") == 1 and not list(tmp_path.glob("out/*.gz"))
    said = capsys.readouterr().err
    assert "--measure structures" in said and "does not follow the edit of mask" in said
    assert export(tmp_path / "out", "5tt", tmp_path) == 1
    assert "holds no result" in capsys.readouterr().err
    assert export(copied, "freesurfer", tmp_path) == 2
