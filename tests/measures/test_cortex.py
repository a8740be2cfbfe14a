import pytest
import torch
from sheets import away_from_the_edges, folds, shell

import brainseg_torch as bs
from brainseg_torch.measures.cortex.thickness import measure_sheet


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
