from dataclasses import replace
from functools import partial

import nibabel as nib
import numpy as np
import pytest
import torch
from nilearn import surface

import brainseg_torch as bs
from brainseg_torch.io.bids import export_derivatives
from brainseg_torch.io.edits import UNTOUCHED
from brainseg_torch.io.images import read_image
from brainseg_torch.measures.atlases import open_atlas
from brainseg_torch.measures.contract import Finding, Head
from brainseg_torch.measures.cortex import measure, tissues
from brainseg_torch.measures.cortex.atlases import measure_surface_atlases, standard_surfaces
from brainseg_torch.measures.cortex.crossings import Interior, crossing_faces
from brainseg_torch.measures.cortex.files import thickness_change
from brainseg_torch.measures.cortex.inflation import flipped_faces
from brainseg_torch.measures.cortex.mesh import Mesh
from brainseg_torch.measures.edits import with_edited_tissues
from brainseg_torch.measures.registry import load_measure

CORTEX = partial(load_measure, "cortex", torch.device("cpu"))


def test_all_62_regions_have_voxels_a_volume_and_a_thickness(fine_head, model):
    """Unlike the fixture's, these surfaces are made at 1 mm, as a user's are."""
    result = bs.segment(fine_head[0], model=model, measure="cortex")
    numbers, summary = result.images["structures"], result.summary
    assert summary["measures"] == ["structures", "cortex"]
    assert len(numbers[numbers >= 1000].unique()) == len(summary["cortex_ml"]) == 62
    assert torch.equal(result.images["thickness"] > 0, numbers >= 1000)
    assert not {n: mm for n, mm in summary["thickness_mm"].items() if not 1.2 < mm < 4.5}


def test_regions_lie_where_their_names_say(measured):
    def centre(number):
        return (measured.images["structures"] == number).nonzero().float().mean(0)

    precentral, postcentral, temporal, occipital = map(centre, (1024, 1022, 1015, 1011))
    assert precentral[1] > postcentral[1] > occipital[1] and precentral[2] > temporal[2]
    assert precentral[0] < centre(2024)[0]


def test_thick_slices_get_regions_a_warning_and_no_thickness(head, model):
    result = bs.segment(head[0], model=model, atlas="desikan")
    summary = result.summary
    assert "thickness" not in result.images and "too thick" in result.warnings[-1]
    assert summary["surfaces"] is None and not result.findings["cortex"].files
    desikan = summary["surface_atlases"]["desikan"]["thickness_mm"]
    for figures in (summary["thickness_mm"], summary["area_mm2"], desikan):
        assert set(figures.values()) == {None}
    cortex = sum(summary["structures_ml"][f"{s}-Cerebral-Cortex"] for s in ("Left", "Right"))
    assert sum(summary["cortex_ml"].values()) == pytest.approx(cortex, rel=0.03)


def test_desikans_68_regions_share_out_the_same_cortex(measured):
    summary = measured.summary
    desikan = summary["surface_atlases"]["desikan"]
    assert [len(each) for each in desikan.values()] == [68] * 3
    assert {"desikan_thickness", "desikan_area", "desikan_volume"} <= summary["tables"].keys()
    for ours, theirs in (("area_mm2", "area_mm2"), ("volume_ml", "cortex_ml")):
        assert sum(desikan[ours].values()) == pytest.approx(sum(summary[theirs].values()), rel=0.01)
    for name in ("ctx-lh-precentral", "ctx-rh-precentral"):  # The two protocols agree there.
        assert desikan["area_mm2"][name] == pytest.approx(summary["area_mm2"][name], rel=0.15)


def write_halves(folder, vertices=10242):
    """An atlas of each hemisphere's front and back. Finer meshes begin with fsaverage5."""
    table = np.array([[9, 9, 9, 0], [200, 0, 0, 0], [0, 200, 0, 0]])
    for side, template in standard_surfaces().items():
        labels = np.resize((1 + (template.white[:, 1] < -20)) * (template.regions > 0), vertices)
        names = ["Background+FreeSurfer_Defined_Medial_Wall", "front half", "back"]
        nib.freesurfer.write_annot(folder / f"{side}.halves.annot", labels, table, names)
    return folder / "lh.halves.annot"


@pytest.mark.parametrize("vertices", [10242, 163842])
def test_any_annotation_of_fsaverage_is_carried_onto_the_surfaces(measured, vertices, tmp_path):
    hemispheres, atlas = measured.findings["cortex"].product, write_halves(tmp_path, vertices)
    found = measure_surface_atlases([open_atlas(atlas)], hemispheres)
    areas = found.summary["surface_atlases"]["halves"]["area_mm2"]
    assert list(areas) == [f"ctx-{s}-{n}" for s in ("lh", "rh") for n in ("front_half", "back")]
    assert sum(areas.values()) == pytest.approx(sum(measured.summary["area_mm2"].values()), 0.01)
    labels = nib.GiftiImage.from_bytes(found.files["surf/lh.atlas-halves.label.gii"]()).agg_data()
    front, back = (hemispheres["lh"].white[labels == n, 1].mean() for n in (1, 2))
    assert front > back + 40


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda path: path.unlink(), "does not exist"),
        (lambda path: path.write_bytes(path.read_bytes()[:5000]), "is damaged"),
        (lambda path: write_halves(path.parent, 150_000), "is no annotation of fsaverage"),
    ],
)
def test_a_faulty_annotation_is_named(spoil, cause, tmp_path):
    left = write_halves(tmp_path)
    spoil(tmp_path / "rh.halves.annot")
    with pytest.raises(bs.InputError, match=rf"h\.halves\.annot {cause}"):
        open_atlas(left)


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


@pytest.fixture
def on_surfaces(measured):
    return measured.findings["cortex"]


@pytest.fixture
def folder(measured_folder):
    return measured_folder


@pytest.fixture(scope="module")
def failed(segmented):
    with pytest.MonkeyPatch.context() as patch, torch.no_grad():
        patch.setattr(tissues, "NEAR_1_MM", (0.8, 2.1))
        patch.setattr(Mesh, "is_sphere", lambda _: False)
        return CORTEX()(replace(segmented[0]))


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


def test_regions_on_surfaces_agree_with_those_from_voxels(on_surfaces, failed):
    ours, theirs = (each.images["structures"].data for each in (on_surfaces, failed))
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
    assert len(names) == 24 and "sub-01_hemi-L_desc-atlasdesikan_dseg.label.gii" in names
    assert {f"sub-01_hemi-L_{each}.surf.gii" for each in ("midthickness", "sphere")} <= names
    assert "sub-01_hemi-R_space-fsaverage_desc-reg_sphere.surf.gii" in names


def test_the_left_thickness_has_a_gradient_in_the_left_of_the_image(segmented, monkeypatch):
    monkeypatch.setattr(tissues, "NEAR_1_MM", (0.8, 2.1))
    thickness = CORTEX().hemispheres(segmented[0])["lh"].thickness_mm.mean()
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


def test_a_surface_that_fails_is_a_warning_and_gives_no_thickness(failed):
    assert "holes could not be closed" in failed.warnings[-1] and not failed.files
    assert set(failed.summary["thickness_mm"].values()) == {None}
    assert min(failed.summary["cortex_ml"].values()) > 0


def test_a_region_within_the_lesion_gets_no_figures(segmented, on_surfaces, monkeypatch):
    left = on_surfaces.product["lh"]
    lost = replace(left, thickness_mm=left.thickness_mm * (left.regions != 24))
    nowhere = torch.full(segmented[0].labels.shape, -1)
    monkeypatch.setattr(measure, "filled_fractions", lambda head, _: head.corrected)
    monkeypatch.setattr(measure, "reconstruct", lambda *_: ({"lh": lost, "rh": left}, nowhere))
    areas = CORTEX()(segmented[0]).summary["area_mm2"]
    assert [name for name, mm2 in areas.items() if mm2 is None] == ["ctx-lh-precentral"]


def test_the_surfaces_follow_an_edit(segmented, on_surfaces, monkeypatch):
    head, numbers = segmented[0], on_surfaces.images["structures"].data[0]
    painted = torch.full(numbers.shape, UNTOUCHED, dtype=torch.int32)
    edits = {
        "labels": painted.masked_fill(numbers == 1024, 3),  # The precentral cortex becomes WM.
        "structures": painted.masked_fill(numbers == 2005, 2011),
    }
    monkeypatch.setattr(tissues, "NEAR_1_MM", (0.8, 2.1))
    with torch.no_grad():
        edited = with_edited_tissues(head.segmentation, edits)
        found = CORTEX()(replace(head, segmentation=edited, edits=edits))
    middles = head.corrected.points_mm()[:, numbers == 1024].T.detach()
    before, after = (
        Interior(left.mesh.faces, left.white).contains(middles).float().mean()
        for left in (on_surfaces.product["lh"], found.product["lh"])
    )
    assert before < 0.2 and after > 0.7
    was, now = on_surfaces.summary["area_mm2"], found.summary["area_mm2"]
    gain = now["ctx-rh-lateraloccipital"] - was["ctx-rh-lateraloccipital"]
    assert gain == pytest.approx(was["ctx-rh-cuneus"], rel=0.3)
