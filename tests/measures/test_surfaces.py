"""The steps from fractions to surfaces, on shapes whose truth is known."""

import itertools

import numpy as np
import pytest
import torch
from scipy import ndimage
from sheets import folds, is_inner, shell, surfaces_of

from brainseg_torch.core.filters import gaussian_blur
from brainseg_torch.core.volume import Volume
from brainseg_torch.export.freesurfer.surfaces import curvatures
from brainseg_torch.measures.cortex import crossings, inflation, placement, spherical
from brainseg_torch.measures.cortex.inflation import flipped_faces, inflate, unfolded
from brainseg_torch.measures.cortex.mesh import Mesh, SurfaceError, dot, unit
from brainseg_torch.measures.cortex.placement import place_pial, place_white
from brainseg_torch.measures.cortex.spherical import register_sphere
from brainseg_torch.measures.cortex.tissues import near_1_mm, sharply_near_1_mm
from brainseg_torch.measures.cortex.topology import as_ball, boundary, is_simple
from brainseg_torch.measures.registry import load_measure


def winding_numbers(faces, positions, points):
    """1 inside a closed surface and 0 outside, from every face's solid angle."""
    corners = positions.double()[faces][None] - points[:, None, None]
    a, b, c = (corners / corners.norm(dim=3, keepdim=True)).unbind(2)
    cosines = 1 + (a * b + b * c + c * a).sum(2)
    return (a * torch.linalg.cross(b, c)).sum(2).atan2(cosines).sum(1) / (2 * torch.pi)


@pytest.fixture(scope="module")
def ragged():
    """A white surface with narrow gaps and sharp spikes."""
    noise = gaussian_blur(torch.rand(1, 9, 9, 9, generator=torch.manual_seed(1)), [0.8] * 3)
    filled = torch.nn.functional.pad((8 * noise - 3.5).clamp(0, 1), (4,) * 6)
    return place_white(Volume(filled, torch.eye(4, dtype=torch.float64)))


@pytest.fixture(scope="module")
def fsaverage():
    return load_measure("cortex", torch.device("cpu")).fsaverage["lh"]


def test_a_voxel_is_simple_if_and_only_if_it_keeps_the_topology():
    def topology(cube):
        mesh, vertices = boundary(torch.from_numpy(cube))
        pieces = ndimage.label(cube, ndimage.generate_binary_structure(3, 2))[1]
        return pieces, ndimage.label(~np.pad(cube, 1))[1], 2 * len(vertices) - len(mesh.faces)

    random = np.random.default_rng(0)
    cubes = random.random((300, 3, 3, 3)) < random.uniform(0.3, 0.8, (300, 1, 1, 1))
    middle = np.arange(27).reshape(3, 3, 3) == 13
    kept = [topology(cube | middle) == topology(cube & ~middle) for cube in cubes]
    assert is_simple(cubes.reshape(-1, 27) @ 2 ** np.arange(27)).tolist() == kept
    assert 50 < sum(kept) < 250


@pytest.mark.parametrize("blur", [0.1, 0.5, 1.0])
def test_noise_becomes_one_closed_piece_with_an_euler_number_of_2(blur):
    ball, defects = as_ball(gaussian_blur(torch.rand(14, 14, 14), [blur] * 3))
    mesh, vertices = boundary(ball)
    assert defects > 0 and ball.sum() > 300
    assert mesh.is_sphere() and len(vertices) - len(mesh.faces) / 2 == 2


def test_a_pinhole_is_filled_and_a_thread_is_cut():
    solid = torch.zeros(24, 24, 16)
    solid[2:22, 2:22, 2:6] = solid[2:6, 2:22, 2:14] = solid[18:22, 2:22, 2:14] = 1
    damaged = solid.clone()
    damaged[12, 6, 2:6], damaged[6:18, 16, 12] = 0, 1
    assert not boundary(damaged > 0)[0].is_sphere()
    ball, defects = as_ball(damaged)
    assert defects == 2 and ball[12, 6, 2:6].any() and not ball[6:18, 16, 12].all()
    assert (ball != (damaged > 0)).sum() == 2


def test_crossing_faces_are_those_that_brute_force_finds():
    sizes = torch.rand(90, 1, 1, dtype=torch.float64) ** 3 * 2 + 0.2
    triangles = 4 * torch.rand(90, 1, 3) + sizes * torch.randn(90, 3, 3)
    expected = np.zeros(90, bool)
    for (i, ours), (j, (a, b, c)) in itertools.permutations(enumerate(triangles.numpy()), 2):
        for start, end in itertools.combinations(ours, 2):
            u, v, t = np.linalg.solve(np.array([b - a, c - a, start - end]).T, start - a)
            expected[[i, j]] |= min(u, v, 1 - u - v, t, 1 - t) > 0
    found = crossings.crossing_faces(torch.arange(270).view(90, 3), triangles.flatten(0, 1))
    assert found.tolist() == expected.tolist() and 20 < expected.sum() < 80


def test_the_interior_holds_the_points_that_the_surface_winds_around(ragged):
    points = 2 + 13 * torch.rand(600, 3)
    points[:200] = points[:200].round()
    expected = winding_numbers(ragged.mesh.faces, ragged.positions, points) > 0.5
    assert crossings.Interior(ragged.mesh.faces, ragged.positions).contains(points).equal(expected)
    assert expected.sum() > 30


def test_rays_that_end_in_white_matter_leave_no_pial_vertex_there(ragged):
    def count_inside(pial):
        moved = pial[(pial != ragged.positions).any(1)]
        assert len(moved) > 0.9 * len(pial)
        return int((winding_numbers(ragged.mesh.faces, ragged.positions, moved) > 0.5).sum())

    lengths = torch.full((len(ragged.positions), 1), 4.0)
    nothing = Volume(torch.zeros(2, 17, 17, 17), torch.eye(4, dtype=torch.float64))
    assert count_inside(placement._raised(ragged, lengths, lengths / 4)) > 5
    pial = place_pial(ragged, lengths[:, 0], nothing)
    assert count_inside(pial) == 0 and (pial - ragged.positions).norm(dim=1).max() > 3
    assert crossings.crossing_faces(ragged.mesh.faces, pial).float().mean() < 0.001


def test_a_tangle_that_cannot_be_undone_is_an_error():
    mesh, vertices = boundary(torch.ones(4, 4, 4, dtype=torch.bool))
    tangle = vertices + 3 * torch.randn_like(vertices)
    assert not crossings.crossing_faces(
        mesh.faces, crossings.untangled(mesh, tangle, vertices)
    ).any()
    with pytest.raises(SurfaceError, match="cross"):
        crossings.untangled(mesh, tangle, tangle)


@pytest.mark.parametrize(
    ("sheet", "thickness_mm"),
    [(shell, 1.5), (shell, 4.0), (folds, 1.5), (folds, 4.0), (lambda mm: folds(mm, 0.5), 2.5)],
    ids=["thin shell", "thick shell", "thin and touching", "thick and touching", "a hidden sulcus"],
)
def test_surfaces_lie_the_true_thickness_apart_and_do_not_cross(sheet, thickness_mm):
    white, pial, thickness = surfaces_of(sheet(thickness_mm))
    inner = is_inner(white.positions)
    assert (thickness[inner] - thickness_mm).abs().mean() < 0.1
    assert (dot(pial - white.positions, white.normals)[inner] > 0.5).all()
    assert crossings.crossing_faces(white.mesh.faces, pial).float().mean() < 0.001


@pytest.mark.parametrize("scales", [(1, 1, 1), (-1, 1, 1)], ids=["right-handed", "left-handed"])
def test_a_shell_has_its_area_volume_curvature_and_outward_normals(scales):
    affine = torch.diag(torch.tensor([*scales, 1.0], dtype=torch.float64))
    white, pial, _ = surfaces_of(Volume(shell(2.5, 12).data, affine))
    mesh, inner = white.mesh, white.positions
    assert float(mesh.areas(inner).sum()) == pytest.approx(4 * np.pi * 12**2, rel=0.02)
    expected = 4 / 3 * np.pi * (14.5**3 - 12**3)
    assert float(mesh.volumes(inner, pial).sum()) == pytest.approx(expected, rel=0.03)
    assert (dot(mesh.normals(inner), unit(inner - inner.mean(0))) > 0.95).all()
    mean, gaussian = curvatures(mesh, inner)
    assert float(mean.median()) == pytest.approx(-1 / 12, rel=0.05)
    assert float(gaussian.median()) == pytest.approx(1 / 144, rel=0.1)


def test_a_coarse_scan_keeps_the_contrast_of_its_gyri_at_1_mm():
    wave = (2 * torch.pi * (torch.arange(40) + 0.5) * 1.5 / 5).sin().expand(1, 4, 4, 40)
    coarse = Volume(wave, torch.diag(torch.tensor([1.5, 1.5, 1.5, 1], dtype=torch.float64)))
    expected = (2 * torch.pi * (torch.arange(60) + 0.5) / 5).sin()
    sharp, linear = (
        (resample(coarse).data - expected)[..., 8:-8].abs().max()
        for resample in (sharply_near_1_mm, near_1_mm)
    )
    assert sharp < 0.03 and linear > 0.2


def test_positions_and_thickness_pass_gradcheck():
    ball = shell(2.0, 3.5).crop((slice(13, 31),) * 3)
    soft = gaussian_blur(ball.data.double(), [0.6] * 3) + 0.01 * torch.rand(ball.data.shape)

    def measured(fractions):
        white, pial, thickness = surfaces_of(ball.with_data(fractions))
        return white.positions, pial, thickness

    assert torch.autograd.gradcheck(measured, soft.requires_grad_(), eps=1e-7, fast_mode=True)
    grey, _ = torch.autograd.grad(measured(soft)[2].mean(), soft)[0]
    assert grey.sum() > 1


def test_a_distorted_fsaverage_finds_its_way_back(fsaverage):
    mesh, white = fsaverage.mesh, fsaverage.white
    misplaced = white + 5 * (white.roll(1, 1) / 15).sin()
    depth = inflate(mesh, white)[1]
    assert torch.corrcoef(torch.stack([depth, fsaverage.folding[:, 0]]))[0, 1] > 0.6
    wall = fsaverage.regions == 0
    sphere, fit = register_sphere(mesh, white, misplaced, fsaverage.folding[:, 0], wall, fsaverage)
    assert fit > 0.9 and not flipped_faces(mesh, sphere).any()
    assert 100 * (sphere - fsaverage.sphere).norm(dim=1).median() < 3
    found = fsaverage.labels_at(fsaverage.regions, sphere) * ~wall
    assert (found == fsaverage.regions).float().mean() > 0.9


@pytest.fixture(scope="module")
def necked():
    """A cube with a gyrus on a narrow neck, projected onto the sphere."""
    solid = torch.zeros(32, 24, 24, dtype=torch.bool)
    solid[:24], solid[24:28, 12, 12], solid[28:31, 11:14, 11:14] = True, True, True
    mesh, vertices = boundary(solid)
    return mesh, unit(vertices - 11.5)


def test_a_gyrus_with_a_narrow_neck_is_opened_on_the_sphere(necked):
    mesh, sphere = necked
    assert flipped_faces(mesh, sphere).any()
    assert not flipped_faces(mesh, unfolded(mesh, sphere), margin=0).any()


@pytest.mark.parametrize(
    "spoil", [lambda places: places.flip(0), lambda places: places * torch.nan]
)
def test_a_later_round_of_unfolding_cannot_spoil_an_earlier_one(spoil, necked, monkeypatch):
    mesh, sphere = necked[0], unfolded(*necked)
    first, second, third = mesh.faces[0]
    sphere[first] = unit(((sphere[second] + sphere[third]) / 2).lerp(sphere[first], 5e-5)[None])[0]
    assert flipped_faces(mesh, sphere).any() and inflation.count_flipped(mesh, sphere) == 0
    monkeypatch.setattr(inflation, "_evened", lambda faces, places, *_: spoil(places))
    assert torch.equal(unfolded(mesh, sphere), sphere)


def test_a_face_that_stays_flipped_on_the_sphere_is_an_error(fsaverage, monkeypatch):
    monkeypatch.setattr(spherical, "LEVELS", ())
    monkeypatch.setattr(spherical, "unfolded", lambda _, sphere: sphere[[1, 0, *range(2, 10242)]])
    white, depth, wall = fsaverage.white, fsaverage.folding[:, 0], fsaverage.regions == 0
    with pytest.raises(SurfaceError, match="flipped on the sphere"):
        register_sphere(fsaverage.mesh, white, white, depth, wall, fsaverage)


def test_values_pass_between_the_sphere_and_its_places(fsaverage):
    places = unit(torch.randn(60_000, 3))
    assert (fsaverage.interpolated(fsaverage.sphere, places) - places).norm(dim=1).max() < 2e-3
    pooled = fsaverage.pooled(places, torch.rand(len(places)) + 0.1, places)
    assert (pooled - fsaverage.sphere).norm(dim=1).max() < 0.04
    assert Mesh(fsaverage.faces).is_sphere() and len(fsaverage.regions.unique()) == 32
