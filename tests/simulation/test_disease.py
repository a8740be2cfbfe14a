from dataclasses import replace

import pytest
import torch

from brainseg_torch.core.anatomy import ROW
from brainseg_torch.core.pathology import CAVITY, COLLECTION, LESION, VOID
from brainseg_torch.simulation.donors import Donors
from brainseg_torch.simulation.head_patches import HeadPatches, Pose
from brainseg_torch.simulation.pathology import Pathology
from brainseg_torch.simulation.specimen import in_voxels

BLOB = torch.nn.functional.pad(torch.ones(1, 20, 20, 20), (4,) * 6)
DONORS = Donors([torch.cat([0.6 * BLOB] * 4 + [BLOB])], [BLOB[:, ::2, ::2, ::2]])


@pytest.fixture(scope="module")
def cube(ball):
    grid = in_voxels(ball.scans[0][None])
    pose = Pose(grid.points_mm(), grid.resampled(2).points_mm(), False)
    return HeadPatches(0).specimen(ball, pose, scan=0, phantom=False)


def volumes(cube):
    return cube.fractions.sum((1, 2, 3))


@pytest.mark.parametrize("seed", range(3))
def test_a_thinner_cortex_is_darker_by_what_it_has_lost(cube, seed):
    later = Pathology(seed, DONORS).thinned(cube)
    lost = cube.fractions - later.fractions
    assert lost[2].sum() > 100 and lost[0].abs().sum() < 0.02 * lost[2].sum()
    # What goes is a share of each voxel, so its intensity moves as far towards that of CSF.
    is_lost = (lost[2] > 0.05) & (cube.fractions[2] == 1)
    expected = lost[2] * (cube.image - cube.levels[0])
    assert (cube.image - later.image)[is_lost].sum() / expected[is_lost].sum() == pytest.approx(
        1, abs=0.1
    )
    assert not later.pathology.any()


@pytest.mark.parametrize("seed", range(3))
def test_a_receding_brain_leaves_csf_in_a_skull_that_stays(cube, seed):
    later = Pathology(seed, DONORS).receded(cube, torch.full((32, 32, 32), 4.0))
    outside = cube.structures == 0
    assert torch.equal(later.structures == 0, outside)
    assert torch.equal(later.image[outside], cube.image[outside])
    assert volumes(later)[2:].sum() < 0.8 * volumes(cube)[2:].sum()


def test_a_wasted_structure_turns_into_csf_and_no_other_does(cube):
    thalamus = cube.among("thalamus")
    cube = replace(cube, structures=cube.structures.masked_fill(thalamus, ROW["hippocampus"]))
    later = next(
        each
        for seed in range(9)
        if (each := Pathology(seed, DONORS).wasted(cube)).among("inferior_ventricle").any()
    )
    assert 0.35 < later.among("hippocampus").sum() / thalamus.sum() < 0.95
    assert torch.equal(later.among("cortex"), cube.among("cortex"))


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        *((name, LESION) for name in ("glioma", "mass", "infarct")),
        ("cavity", CAVITY),
        ("collection", COLLECTION),
        ("void", VOID),
    ],
)
def test_a_finding_is_marked_where_it_shows(cube, name, kind):
    later = getattr(Pathology(1, DONORS), name)(cube)
    marked = later.pathology > 0
    assert later.pathology[marked].unique().tolist() == [kind]
    assert (later.image - cube.image)[marked].abs().mean() > 0.1
    assert torch.allclose(later.fractions.sum(0), torch.ones(()), atol=1e-4)
    if kind in (CAVITY, COLLECTION):
        assert later.fractions[1][marked].mean() > 0.85
