import numpy as np
import pytest

from brainseg_torch.qc import outliers
from brainseg_torch.report.abridged import abridge_all
from brainseg_torch.report.cohort_page import cohort_page


def flag_measures(tables):
    return outliers.flag_measures({name: outliers.Table.of(rows) for name, rows in tables.items()})


def cohort(size):
    """Heads of different sizes, whose two sides differ by a few percent."""
    rng = np.random.default_rng(0)
    usual = {"Left-Hippocampus": 4, "Right-Hippocampus": 4.2, "ctx-lh-a": 2.5, "ctx-rh-a": 2.5}
    return {
        f"s{n}": {name: ml * head * rng.normal(1, 0.02) for name, ml in usual.items()}
        | {"icv_ml": None, "count": int(n % 4 == 0)}
        for n, head in enumerate(rng.normal(1, 0.08, size))
    }


def test_a_sound_cohort_has_no_flag():
    assert flag_measures({"structures": cohort(200)}) == {}


def test_outliers_and_asymmetries_are_flagged_among_nulls():
    rows = cohort(30)
    rows["s1"] |= {"Left-Hippocampus": 2.0, "Right-Hippocampus": 2.1}
    rows["s2"] |= {"ctx-lh-a": 2.2, "ctx-rh-a": 2.8}
    rows["s3"]["Left-Hippocampus"] = None
    del rows["s4"]["ctx-rh-a"]
    flags = flag_measures({"structures": rows})
    assert flags.pop("s2") == ["Asymmetry: ctx-a is 2.2 left and 2.8 right."]
    assert sorted(flags.pop("s1")) == [
        "Outlier: Left-Hippocampus is low (2).",
        "Outlier: Right-Hippocampus is low (2.1).",
    ]
    assert not flags


def test_a_gross_asymmetry_needs_no_cohort_and_reaches_the_page():
    row = {"Left-Putamen": 2, "Right-Putamen": 5, "Left-Inf-Lat-Vent": 1, "Right-Inf-Lat-Vent": 3}
    summary = {"volumes_ml": {"gm": 700}, "warnings": [], "tables": {"structures": row}}
    html = cohort_page(abridge_all({"a": summary}), {}, set())
    assert "Asymmetry: Putamen is 2 left and 5 right." in html and "Lat-Vent" not in html


@pytest.mark.parametrize("size", [1, 5, 8, 40])
def test_chance_alone_flags_few_among_hundreds_of_columns(size):
    rng, flagged = np.random.default_rng(size), 0
    names = [f"ctx-{side}-{region}" for region in range(90) for side in ("lh", "rh")]
    spreads = rng.uniform(0.04, 0.2, 90).repeat(2)
    for _ in range(200 // size):
        values = np.exp(rng.normal(0, spreads, (size, 180)) + rng.normal(0, 0.08, (size, 1)))
        rows = {f"s{n}": dict(zip(names, row, strict=True)) for n, row in enumerate(values)}
        flagged += len(flag_measures({"cortex": rows}))
    assert flagged < 0.03 * 200


def test_a_small_cohort_still_shows_a_shrunken_hippocampus_and_a_heavy_lesion_load():
    rows = cohort(8)
    rows["s1"]["Left-Hippocampus"] *= 0.7
    loads = {
        s: {"volume_ml": ml} for s, ml in zip(rows, [0, 0, 0, 0.1, 0, 0.3, 2, 30], strict=True)
    }
    flags = flag_measures({"structures": rows, "lesions": loads})
    assert flags.keys() == {"s1", "s7"} and flags["s1"][0].startswith("Asymmetry: Hippocampus")
