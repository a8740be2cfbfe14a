"""Each person's figures against the controls': Crawford and Howell's test, with covariates.

A figure is regressed on the covariates among the controls. A person's distance from the prediction,
in standard errors of a new observation, follows Student's t. That gives the centile, and the
z-score is the normal deviate of the same centile.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from brainseg_torch.io.controls import Person
from brainseg_torch.qc.outliers import Table

FEWEST_DEGREES = 5  # The controls that must be left, beyond one for each term of the regression.
CURVED_FROM = 50  # With this many controls, age gets a quadratic term.
ICV = "icv_ml"
Covariates = Mapping[str, Sequence[float | str | None]]


@dataclass(frozen=True)
class Scores:
    """`z` and `centiles` are NaN where there is no score.

    Attributes:
        reasons: By subject, why it has no score.
        controls: The rows of the controls that were used.
        adjusted: The covariates' names.
    """

    z: Table
    centiles: Table
    reasons: dict[str, str]
    controls: np.ndarray
    adjusted: list[str]


def _covariates(figures: Table, people: Sequence[Person]) -> Covariates:
    """Those that most controls have. The table's ICV is preferred to ours."""
    ours = figures.columns.get(ICV, np.full(len(people), np.nan)).tolist()
    sizes = [each.icv for each in people] if any(each.icv for each in people) else ours
    found: Covariates = {
        "age": [each.age for each in people],
        "sex": [each.sex for each in people],
        "site": [each.site for each in people],
        "ICV": [np.log(size) if size and size > 0 else None for size in sizes],
    }
    rows = [row for row, each in enumerate(people) if each.is_control]
    return {n: v for n, v in found.items() if 2 * sum(v[r] is not None for r in rows) > len(rows)}


def _terms(
    values: Sequence[float | str | None], controls: np.ndarray, *, curved: bool
) -> np.ndarray:
    """A covariate's columns (N, terms): a standardised number, or a 0 or 1 for each group."""
    if any(isinstance(value, str) for value in values):
        groups = list(dict.fromkeys(values[row] for row in controls))[1:]
        return np.array([[value == g for g in groups] for value in values], float)
    numbers = np.array(values, float)
    numbers = np.nan_to_num(numbers - numbers[controls].mean()) / (numbers[controls].std() or 1)
    return numbers[:, None] ** np.arange(1, 2 + curved)


def _on_even_scale(name: str, values: np.ndarray, controls: np.ndarray) -> np.ndarray:
    """Sizes vary by factors. Lesions may be absent, and a change may be negative."""
    if name.startswith("lesions_"):
        return np.log1p(values)
    known = values[controls][np.isfinite(values[controls])]
    is_size = len(known) and known.min() > 0 and not name.startswith("change_")
    return np.log(np.maximum(values, known.min() / 1000)) if is_size else values


def students_t(
    design: np.ndarray, values: np.ndarray, controls: np.ndarray, own: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Every row's t (N, F) and its degrees of freedom (N,). The t is NaN where it has no meaning.

    Args:
        design: (N, P).
        values: (N, F).
        controls: The rows to fit to.
        own: (N,) the control that a row is scored without, or -1.
    """
    inverse = np.linalg.pinv(design[controls].T @ design[controls], hermitian=True, rcond=1e-10)
    errors = values - design @ (inverse @ (design[controls].T @ values[controls]))
    projected, is_out = design @ inverse, np.isin(own, controls)
    leverage = (projected * design).sum(1)
    # The Sherman-Morrison formula takes one control out of the fit.
    shared, left = (projected * design[own]).sum(1) * is_out, 1 - leverage[own] * is_out
    degrees = len(controls) - np.linalg.matrix_rank(design[controls]) - is_out
    left = np.where((left > 1e-6) & (degrees >= FEWEST_DEGREES), left, np.nan)
    theirs = np.where(is_out[:, None], errors[own], 0)
    squares = (errors[controls] ** 2).sum(0) - theirs**2 / left[:, None]
    variance = squares * ((1 + leverage + shared**2 / left) / np.maximum(degrees, 1))[:, None]
    errors = errors + theirs * (shared / left)[:, None]
    return errors / np.sqrt(np.where(variance > 1e-18, variance, np.nan)), degrees


def _why_not(covariates: Covariates, controls: np.ndarray) -> dict[int, str]:
    """The rows that the controls do not speak for."""
    reasons = {}
    for name, values in covariates.items():
        theirs = {values[row] for row in controls}
        ages = [value for value in theirs if name == "age" and isinstance(value, float)]
        low, high = min(ages, default=-np.inf), max(ages, default=np.inf)
        for row, value in enumerate(values):
            if value is None:
                reasons[row] = f"its {name} is not known"
            elif isinstance(value, str):
                reasons |= {} if value in theirs else {row: f"no control has its {name}"}
            elif not low <= value <= high:
                reasons[row] = (
                    f"its age is outside the controls', which run from {low:g} to {high:g}"
                )
    return reasons


def _z_scores(
    design: np.ndarray, values: np.ndarray, controls: np.ndarray, own: np.ndarray
) -> np.ndarray:
    """(N, F) of figures that the same controls have."""
    from scipy.special import ndtri, stdtr

    if len(controls := controls[np.isfinite(values[controls, 0])]) <= FEWEST_DEGREES:
        return np.full_like(values, np.nan)
    t, degrees = students_t(design, values, controls, own)
    # By the smaller tail, whose probability keeps its digits.
    return -np.sign(t) * ndtri(stdtr(degrees[:, None], -np.abs(t)).clip(1e-300))


def _regressed(
    figures: Table, covariates: Covariates, controls: np.ndarray, own: np.ndarray
) -> dict[str, np.ndarray]:
    """Each figure's z-scores. The ICV is not adjusted for itself."""
    terms = {
        name: _terms(values, controls, curved=name == "age" and len(controls) >= CURVED_FROM)
        for name, values in (covariates.items() if len(controls) else ())
    }
    alike, z = dict[tuple[bool, bytes], list[str]](), dict[str, np.ndarray]()
    for name, values in figures.columns.items():
        alike.setdefault((name == ICV, np.isfinite(values[controls]).tobytes()), []).append(name)
    for (is_icv, _), names in alike.items():
        used = (each for name, each in terms.items() if not (is_icv and name == "ICV"))
        design = np.column_stack([np.ones(len(own)), *used])
        values = np.column_stack([_on_even_scale(n, figures.columns[n], controls) for n in names])
        z |= dict(zip(names, _z_scores(design, values, controls, own).T, strict=True))
    return {name: z[name] for name in figures.columns}


def score(figures: Table, people: Mapping[str, Person]) -> Scores:
    """One scan of each control serves, and none of a person's scans is scored against it."""
    from scipy.special import ndtr

    rows = [people.get(name) or Person(name) for name in figures.subjects]
    covariates, serving = _covariates(figures, rows), dict[str, int]()
    for row, each in enumerate(rows):
        if each.is_control and all(values[row] is not None for values in covariates.values()):
            serving.setdefault(each.first, row)
    controls = np.array([*serving.values()], int)
    own = np.array([serving.get(each.first, -1) for each in rows], int)
    z = _regressed(figures, covariates, controls, own)
    too_few = (
        f"too few controls are like it: there are {len(controls)} in all, and it takes "
        f"{FEWEST_DEGREES + 1} others, with one more for each covariate or group"
    )
    reasons = dict.fromkeys(np.flatnonzero(np.isnan([*z.values()]).all(0)).tolist(), too_few)
    reasons |= _why_not(covariates, controls) if len(controls) > FEWEST_DEGREES else {}
    for values in z.values():
        values[list(reasons)] = np.nan
    return Scores(
        Table(figures.subjects, z),
        Table(figures.subjects, {name: 100 * ndtr(values) for name, values in z.items()}),
        {figures.subjects[row]: why for row, why in reasons.items()},
        controls,
        list(covariates),
    )
