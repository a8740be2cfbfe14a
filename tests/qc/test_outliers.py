import numpy as np

from brainseg_torch.qc.outliers import flag_measures
from brainseg_torch.report.cohort_page import cohort_page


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
    html = cohort_page({"a": summary}, {}, set())
    assert "Asymmetry: Putamen is 2 left and 5 right." in html and "Lat-Vent" not in html
