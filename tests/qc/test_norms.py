import numpy as np
import pytest
from scipy import stats

from brainseg_torch.core.errors import SettingsError
from brainseg_torch.io.controls import Controls, Person
from brainseg_torch.qc.norms import score, students_t
from brainseg_torch.qc.outliers import Table


def scored(people, **columns):
    names = [f"s{n}" for n in range(len(people))]
    people = {n: Person(**{"first": n} | each) for n, each in zip(names, people, strict=True)}
    return score(Table(names, {k: np.array(v, float) for k, v in columns.items()}), people)


def test_each_t_is_that_of_a_regression_without_the_persons_own_control():
    rng = np.random.default_rng(0)
    design, values = np.c_[np.ones(15), rng.normal(size=(15, 2))], rng.normal(size=(15, 2))
    controls, own = np.arange(12), np.r_[np.arange(12), 3, -1, -1]
    t, degrees = students_t(design, values, controls, own)
    for row in range(15):
        x, y = (each[controls[controls != own[row]]] for each in (design, values))
        slopes, squares = np.linalg.lstsq(x, y)[:2]
        spread = squares / (len(x) - 3) * (1 + design[row] @ np.linalg.inv(x.T @ x) @ design[row])
        np.testing.assert_allclose(t[row], (values[row] - design[row] @ slopes) / spread**0.5)
        assert degrees[row] == len(x) - 3


def test_without_covariates_the_centile_is_crawford_and_howells():
    logs = np.array([1.0, 1.2, 0.9, 1.1, 1.05, 0.8, 1.3, 0.6])
    found = scored([{"is_control": n < 7} for n in range(8)], gm_ml=np.exp(logs))
    t = (logs[7] - logs[:7].mean()) / (logs[:7].std(ddof=1) * (1 + 1 / 7) ** 0.5)
    assert found.centiles.columns["gm_ml"][7] == pytest.approx(100 * stats.t.cdf(t, 6))
    assert found.z.columns["gm_ml"][7] == pytest.approx(stats.norm.ppf(stats.t.cdf(t, 6)))


def test_few_controls_keep_the_rate_of_false_alarms_and_still_show_a_loss():
    rng = np.random.default_rng(0)
    ages, icv = rng.uniform(20, 80, 16), rng.uniform(1200, 1800, 16)
    ages[:2], sexes, sites = (20, 80), "mf" * 8, "aabb" * 4
    people = [
        {"is_control": n < 15, "age": ages[n], "sex": sexes[n], "site": sites[n]} for n in range(16)
    ]
    expected = icv * np.exp(-0.01 * ages + [0.3 * (each == "a") for each in sites])
    volumes = expected * rng.lognormal(0, 0.03, (2000, 16))
    volumes[:, 15] *= 0.75
    found = scored(people, icv_ml=icv, **{f"v{n}": each for n, each in enumerate(volumes)})
    z = np.array([*found.z.columns.values()])[1:]
    assert 0.045 < np.mean(np.abs(z[:, :15]) > 1.96) < 0.055
    assert np.mean(z[:, 15] < -2) > 0.99
    assert found.adjusted == ["age", "sex", "site", "ICV"]
    assert np.isfinite(found.z.columns["icv_ml"]).all()


def test_whom_the_controls_do_not_speak_for_gets_a_reason_and_no_score():
    people = [{"is_control": True, "age": 30.0 + n, "site": "a"} for n in range(10)]
    people += [{"age": 70.0, "site": "a"}, {"age": 33.0, "site": "b"}, {"site": "a"}]
    found = scored(people, gm_ml=np.random.default_rng(0).uniform(600, 700, 13))
    assert np.isnan(found.z.columns["gm_ml"]).tolist() == [False] * 10 + [True] * 3
    assert found.reasons == {
        "s10": "its age is outside the controls', which run from 30 to 39",
        "s11": "no control has its site",
        "s12": "its age is not known",
    }


@pytest.mark.parametrize("count", [0, 1, 5])
def test_too_few_controls_score_nobody(count):
    people = [{"is_control": n < count, "age": 40.0} for n in range(7)]
    found = scored(people, gm_ml=600 + np.arange(7))
    assert np.isnan(found.z.columns["gm_ml"]).all()
    assert [why[:7] for why in found.reasons.values()] == ["too few"] * 7


def test_a_second_visit_neither_counts_as_a_control_nor_is_scored_against_the_first():
    people = [{"is_control": True}] * 8 + [{"is_control": True, "first": "s0"}]
    found = scored(people, gm_ml=[900, 600, 610, 620, 630, 640, 650, 660, 900])
    assert len(found.controls) == 8
    assert found.z.columns["gm_ml"][8] == pytest.approx(found.z.columns["gm_ml"][0])


def test_a_figure_that_some_controls_lack_is_scored_against_the_rest():
    values = [4.0, 4.2, 3.9, 4.1, 4.3, 3.8, 4.4, np.nan, 3.0]
    people = [{"is_control": n < 8} for n in range(9)]
    z = scored(people, gm_ml=600 + np.arange(9), hippocampus=values).z.columns["hippocampus"]
    alone = scored(people[:7] + people[8:], hippocampus=values[:7] + values[8:])
    np.testing.assert_allclose(np.delete(z, 7), alone.z.columns["hippocampus"])
    assert np.isnan(z[7])


def test_a_table_is_read_as_people_save_it():
    titles = "Group", "Age (years)", "Geschlecht", "Site", "eTIV", "age_at_onset", "person"
    cells = {
        "a": ("1.0", "70,5", "F", "Guy's", "1400", "3", "Ann"),
        "b": ("1", "-999", "female", "GUY'S", "n/a", "3", "ann"),
        "c": ("2", "unknown", "M", "IOP", "1500", "3", "Bo"),
    }
    rows = {name: dict(zip(titles, row, strict=True)) for name, row in cells.items()}
    a, b, c = Controls("group", "1").people(rows).values()
    assert a == ("a", True, 70.5, "f", a.site, 1400)
    assert b == ("a", True, None, "f", a.site, None)
    assert c == ("c", False, None, "m", c.site, 1500)
    assert c.site != a.site
    assert "iop" not in c.site


def test_two_columns_of_ages_are_refused():
    with pytest.raises(SettingsError, match="both 'age' and 'age_at_scan'"):
        Controls("g", "1").people({"a": {"g": "1", "age": "3", "age_at_scan": "4"}})
