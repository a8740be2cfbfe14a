import copy
from dataclasses import replace
from functools import partial

import nibabel as nib
import numpy as np
import pytest
import torch
from nilearn import surface
from sheets import away_from_the_edges, folds, shell

import brainseg_torch as bs
from brainseg_torch.io.bids import export_derivatives
from brainseg_torch.io.images import read_image
from brainseg_torch.measures.contract import Finding, Head
from brainseg_torch.measures.cortex import measure, tissues
from brainseg_torch.measures.cortex.crossings import Interior, crossing_faces
from brainseg_torch.measures.cortex.files import thickness_change
from brainseg_torch.measures.cortex.inflation import flipped_faces
from brainseg_torch.measures.cortex.mesh import Mesh
from brainseg_torch.measures.cortex.thickness import measure_sheet
from brainseg_torch.measures.registry import load_measure
from brainseg_torch.results.summary import with_findings

CORTEX = partial(load_measure, "cortex", torch.device("cpu"))


@pytest.mark.parametrize("thickness_mm", [1.5, 2.5, 4.0])
@pytest.mark.parametrize(
    "sheet",
    [lambda mm: shell(mm, 10), folds, lambda mm: folds(mm, turn=0), lambda mm: folds(mm, 0.5)],
    ids=["shell", "touching", "touching along the grid", "a hidden sulcus"],
)
def test_a_sheet_has_its_true_thickness(sheet, thickness_mm):
    found = away_from_the_edges(measure_sheet(sheet(thickness_mm)))
    assert len(found) > 500 and (found - thickness_mm).abs().mean() < 0.1


def test_all_62_regions_have_voxels_a_volume_and_a_thickness(measured):
    numbers, summary = measured.images["structures"], measured.summary
    assert summary["measures"] == ["structures", "cortex"]
    assert len(numbers[numbers >= 1000].unique()) == len(summary["cortex_ml"]) == 62
    assert torch.equal(measured.images["thickness"] > 0, numbers >= 1000)
    assert all(1.2 < mm < 4.5 for mm in summary["thickness_mm"].values())
    cortex = sum(summary["structures_ml"][f"{s}-Cerebral-Cortex"] for s in ("Left", "Right"))
    assert sum(summary["cortex_ml"].values()) == pytest.approx(cortex, rel=0.03)


def test_regions_lie_where_their_names_say(measured):
    def centre(number):
        return (measured.images["structures"] == number).nonzero().float().mean(0)

    precentral, postcentral, temporal, occipital = map(centre, (1024, 1022, 1015, 1011))
    assert precentral[1] > postcentral[1] > occipital[1] and precentral[2] > temporal[2]
    assert precentral[0] < centre(2024)[0]


def test_thick_slices_get_a_warning_and_no_thickness(head, model):
    result = bs.segment(head[0], model=model, measure="cortex")
    assert set(result.summary["thickness_mm"].values()) == {None}
    assert "thickness" not in result.images and "too thick" in result.warnings[-1]


def test_a_scan_too_coarse_for_surfaces_is_told_why(measured):
    assert "slices of 1.6 mm or less, not 2.0 mm" in measured.warnings[-1]
    assert measured.summary["surfaces"] is None and not measured.findings["cortex"].files
    assert set(measured.summary["area_mm2"].values()) == {None}


@pytest.fixture(scope="module")
def segmented(fine_head, model, measured):
    """A head whose tissues pass gradients to its image, and that image."""
    volume = read_image(fine_head[0]).volume
    image = volume.with_data(volume.data.clone().requires_grad_())
    found = model([image])
    head = Head(model, [image], found, found.prepared.lesion)
    with torch.no_grad():
        warp = Finding(product=CORTEX().space.warp_of(replace(head))[0])
    return replace(head, findings=measured.findings | {"mni": warp}), image.data


@pytest.fixture(scope="module")
def on_surfaces(segmented):
    """The finding of a 2 mm head that is meshed as it is, which takes a quarter of the time."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(measure, "THICKEST_FOR_SURFACES_MM", 2.1)
        patch.setattr(tissues, "NEAR_1_MM", (0.8, 2.1))
        return CORTEX()(segmented[0])


@pytest.fixture(scope="module")
def folder(on_surfaces, measured, tmp_path_factory):
    result, folder = copy.copy(measured), tmp_path_factory.mktemp("surfaces") / "sub-01_T1w"
    result.findings = measured.findings | {"cortex": on_surfaces}
    result.summary = with_findings(measured.summary, result.findings)
    result.save(folder)
    return folder


@pytest.mark.parametrize(("side", "base"), [("lh", 1000), ("rh", 2000)])
def test_the_files_hold_sound_meshes_and_the_summarys_figures(folder, on_surfaces, side, base):
    def read(name):
        return nib.load(folder / f"surf/{side}.{name}.gii")

    white, pial, sphere, inflated = (
        surface.load_surf_mesh(folder / f"surf/{side}.{name}.surf.gii")
        for name in ("white", "pial", "sphere.reg", "inflated")
    )
    mesh = Mesh(torch.tensor(white.faces).long())
    assert mesh.is_sphere() and all(
        (m.faces == white.faces).all() for m in (pial, sphere, inflated)
    )
    assert np.linalg.norm(sphere.coordinates, axis=1) == pytest.approx(100, abs=1e-3)
    assert not flipped_faces(mesh, torch.tensor(sphere.coordinates), margin=0).any()
    assert crossing_faces(mesh.faces, torch.tensor(pial.coordinates)).float().mean() < 0.001
    inner, outer = torch.tensor(white.coordinates), torch.tensor(pial.coordinates)
    assert crossing_faces(mesh.faces, inner).float().mean() < 0.001
    assert not Interior(mesh.faces, inner).contains(outer[(outer != inner).any(1)]).any()
    regions, thickness, area = (
        read(name).agg_data() for name in ("aparc.label", "thickness.shape", "area.shape")
    )
    assert ((thickness > 0) == (regions > 0)).all() and 0.03 < (regions == 0).mean() < 0.15
    assert read("aparc.label").labeltable.get_labels_as_dict()[24] == "precentral"
    summary, name = on_surfaces.summary, f"ctx-{side}-precentral"
    assert thickness[regions == 24].mean() == pytest.approx(summary["thickness_mm"][name], abs=1e-3)
    assert area[regions == 24].sum() == pytest.approx(summary["area_mm2"][name], rel=1e-3)
    standard = read("thickness.fsaverage5.shape").agg_data()
    assert standard.shape == (10242,)
    assert standard[standard > 0].mean() == pytest.approx(thickness[regions > 0].mean(), abs=0.15)
    structure = read("sulc.shape").meta["AnatomicalStructurePrimary"]
    assert structure == {"lh": "CortexLeft", "rh": "CortexRight"}[side]
    assert read("pial.surf").darrays[0].meta["AnatomicalStructureSecondary"] == "Pial"
    volume = nib.load(folder / "structures.nii.gz")
    middle = (white.coordinates + pial.coordinates)[regions > 0] / 2
    voxels = nib.affines.apply_affine(np.linalg.inv(volume.affine), middle).round().astype(int)
    assert (volume.get_fdata()[tuple(voxels.T)] == base + regions[regions > 0]).mean() > 0.8


def test_regions_on_surfaces_agree_with_those_from_voxels(on_surfaces, measured):
    ours, theirs = (
        each.images["structures"].data for each in (on_surfaces, measured.findings["cortex"])
    )
    assert (ours == theirs)[ours >= 1000].float().mean() > 0.7
    assert torch.equal(on_surfaces.images["thickness"].data > 0, ours >= 1000)
    enclosed = [
        sign * (h.mesh.face_vectors(positions) * h.mesh.corners(positions)[0]).sum().item() / 3000
        for h in on_surfaces.product.values()
        for sign, positions in ((1, h.pial), (-1, h.white))
    ]
    assert sum(on_surfaces.summary["cortex_ml"].values()) == pytest.approx(sum(enclosed), rel=0.01)
    assert len(on_surfaces.rows["area"]) == 62 and min(on_surfaces.rows["area"].values()) > 100


def test_the_page_draws_the_surfaces_and_bids_names_them(folder, tmp_path):
    page = (folder / "report.html").read_text()
    assert 'id="surfaces"' in page and 'alt="Right, medial"' in page and "Topological" in page
    export_derivatives(folder, tmp_path, overwrite=False)
    names = {path.name for path in tmp_path.glob("sub-01/anat/*.gii")}
    assert len(names) == 22
    assert {f"sub-01_hemi-L_{each}.surf.gii" for each in ("midthickness", "sphere")} <= names
    assert "sub-01_hemi-R_space-fsaverage_desc-reg_sphere.surf.gii" in names


def test_the_left_thickness_has_a_gradient_in_the_left_of_the_image(on_surfaces, segmented):
    thickness = on_surfaces.product["lh"].thickness_mm.mean()
    by_fraction, by_image = torch.autograd.grad(thickness, (segmented[0].fractions, segmented[1]))
    left, right = by_fraction.abs().chunk(2, 1)
    assert left.sum() > 10 * right.sum()
    left, right = by_image.square().chunk(2, 1)  # The tissues' means tie the two sides together.
    assert left.sum() > right.sum() > 0


def test_thickness_change_is_the_later_less_the_first_in_the_cortex(on_surfaces):
    left = on_surfaces.product["lh"]
    thinner = replace(left, fsaverage5_thickness_mm=0.9 * left.fsaverage5_thickness_mm)
    (encode,) = thickness_change(
        Finding(product={"lh": left}), Finding(product={"lh": thinner})
    ).files.values()
    expected = -0.1 * left.fsaverage5_thickness_mm.detach().numpy()
    assert nib.GiftiImage.from_bytes(encode()).agg_data() == pytest.approx(expected, abs=1e-3)
    assert not thickness_change(on_surfaces, Finding()).files


def test_a_surface_that_fails_is_a_warning(segmented, monkeypatch):
    monkeypatch.setattr(measure, "THICKEST_FOR_SURFACES_MM", 2.1)
    monkeypatch.setattr(tissues, "NEAR_1_MM", (0.8, 2.1))
    monkeypatch.setattr(Mesh, "is_sphere", lambda _: False)
    with torch.no_grad():
        found = CORTEX()(segmented[0])
    assert "holes could not be closed" in found.warnings[-1] and not found.files
    assert found.summary["thickness_mm"]["mean"] > 2


def test_a_region_within_the_lesion_gets_no_figures(segmented, on_surfaces, monkeypatch):
    left = on_surfaces.product["lh"]
    lost = replace(left, thickness_mm=left.thickness_mm * (left.regions != 24))
    nowhere = torch.full(segmented[0].labels.shape, -1)
    monkeypatch.setattr(measure, "THICKEST_FOR_SURFACES_MM", 2.1)
    monkeypatch.setattr(measure, "filled_fractions", lambda head, _: head.corrected)
    monkeypatch.setattr(measure, "reconstruct", lambda *_: ({"lh": lost, "rh": left}, nowhere))
    areas = CORTEX()(segmented[0]).summary["area_mm2"]
    assert [name for name, mm2 in areas.items() if mm2 is None] == ["ctx-lh-precentral"]
