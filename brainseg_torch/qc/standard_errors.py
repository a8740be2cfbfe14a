"""How far each figure would move if the head were scanned again, with a scan of this quality.

A figure's relative error falls with its size, by a power law for each family of figures. Each of
the scan's `hardships` adds to its variance. `recipes/standard_errors.py` fits both.
"""

import json
import math
import re
from collections.abc import Iterator, Mapping
from functools import cache
from typing import Any, NamedTuple

from brainseg_torch.core.filters import Spacing
from brainseg_torch.core.tissues import TISSUES
from brainseg_torch.io.tensors import BUNDLED

STANDARD_ERRORS = "standard_errors"
FAMILIES = "tissues", "structures", "regions", "thickness", "area", "lesions"
FINE_MM, USUAL_NOISE = 1.25, 0.2
LEAST_LESIONS_ML = 0.1  # Added to a load, since one of 0 is not certain either.
_ON_SURFACE = {"thickness_mm": "thickness", "volume_ml": "regions", "area_mm2": "area"}
Summary = Mapping[str, Any]
Path = tuple[str, ...]


class Quantity(NamedTuple):
    """A figure: its keys in the summary, its table and column, and what its error depends on."""

    path: Path
    cell: tuple[str, str]
    family: str
    value: float | None
    size: float | None

    @property
    def kind(self) -> str:
        """Its name without the side."""
        return re.sub("^(Left|Right|ctx-[lr]h)-", "", self.cell[1])

    @property
    def scale(self) -> float:
        """What its error is relative to."""
        return (self.value or 0) + LEAST_LESIONS_ML * (self.family == "lesions")


def _volumes(path: Path, table: str, family: str, row: Summary) -> Iterator[Quantity]:
    return (Quantity((*path, name), (table, name), family, ml, ml) for name, ml in row.items())


def _on_surface(
    path: Path, table: str, family: str, row: Summary, areas: Summary
) -> Iterator[Quantity]:
    """A thickness is the surer the larger the area that it is the mean of."""
    whole = sum(filter(None, areas.values()))
    for each in _volumes(path, table, family, row):
        yield each._replace(size=areas.get(each.cell[1], whole)) if family == "thickness" else each


def quantities(summary: Summary) -> Iterator[Quantity]:
    """Every volume, thickness and area of a summary."""
    for name, ml in summary["volumes_ml"].items():
        family = "tissues" if name in TISSUES else "structures"
        yield Quantity(("volumes_ml", name), ("volumes", f"{name}_ml"), family, ml, ml)
    if "icv_ml" in summary:
        yield Quantity(("icv_ml",), ("structures", "icv_ml"), "tissues", *[summary["icv_ml"]] * 2)
    yield from _volumes(
        ("structures_ml",), "structures", "structures", summary.get("structures_ml", {})
    )
    yield from _volumes(("atlas_gm_ml",), "atlas", "regions", summary.get("atlas_gm_ml", {}))
    for name, row in summary.get("volume_atlases", {}).items():
        yield from _volumes(("volume_atlases", name), f"atlas_{name}", "regions", row)
    for key, family in (
        ("thickness_mm", "thickness"),
        ("cortex_ml", "regions"),
        ("area_mm2", "area"),
    ):
        row, areas = summary.get(key, {}), summary.get("area_mm2", {})
        yield from _on_surface((key,), key.partition("_")[0], family, row, areas)
    for name, rows in summary.get("surface_atlases", {}).items():
        for key, family in _ON_SURFACE.items():
            path, table = ("surface_atlases", name, key), f"{name}_{key.partition('_')[0]}"
            yield from _on_surface(path, table, family, rows[key], rows["area_mm2"])
    lesions = summary.get("lesions", {})
    places = {(name,): each for name, each in lesions.items() if isinstance(each, Mapping)}
    for place, each in ({(): lesions} | places).items() if lesions else ():
        keys, ml = (*place, "volume_ml"), each.get("volume_ml")
        size = None if ml is None else ml + LEAST_LESIONS_ML
        yield Quantity(("lesions", *keys), ("lesions", "_".join(keys)), "lesions", ml, size)


def hardships(quality: Summary, spacing_mm: Spacing) -> dict[str, float]:
    """What makes a scan harder to measure. Each is 0 or more, and near 1 where it matters."""
    sizes = [math.log(max(mm / FINE_MM, 1)) for mm in spacing_mm]
    return {
        "noise": math.log1p((quality["noise_to_contrast"] / USUAL_NOISE) ** 2),
        "thick_slices": max(sizes),
        "large_voxels": sum(sizes) / 2,
        "shading": math.log(max(quality["bias_range"], 1)) ** 2,
        "turn": (quality["atlas_rotation_degrees"] / 30) ** 2,
        "stripping": float(quality["stripped"]),
    }


@cache
def fitted() -> dict[str, Any]:
    return json.loads((BUNDLED / f"{STANDARD_ERRORS}.json").read_bytes())


def _error(each: Quantity, hard: Mapping[str, float], laws: Mapping[str, Any]) -> float | None:
    if each.value is None or not each.size:
        return None if each.value is None else 0.0
    law = laws[each.family]
    variance = 1 + sum(law["hardships"][name] * amount for name, amount in hard.items())
    log = law["log_error"] + law["power"] * math.log(each.size) + law["kinds"].get(each.kind, 0)
    return _rounded(each.scale * math.exp(log) * math.sqrt(variance))


def _rounded(error: float) -> float:
    return float(f"{error:.3g}")


def standard_errors(
    summary: Summary, spacing_mm: Spacing, laws: Mapping[str, Any] | None = None
) -> dict[str, Any]:
    """With the keys and the units of the figures themselves."""
    hard, errors = hardships(summary["quality"], spacing_mm), dict[str, Any]()
    for each in quantities(summary):
        inner = errors
        for key in each.path[:-1]:
            inner = inner.setdefault(key, {})
        inner[each.path[-1]] = _error(each, hard, laws or fitted())
    return errors


def at(entries: Summary, path: Path) -> Any:
    """The entry under nested keys, or None."""
    inner = entries.get(path[0])
    return at(inner, path[1:]) if path[1:] and inner is not None else inner


def change_errors(first: Summary, later: Summary, gains: Summary | None = None) -> dict[str, Any]:
    """Those of the `later` summary's change, under its keys.

    A difference has the errors of both visits. A change that the deformation measures has a
    fraction of their relative errors, which `gains` holds.
    """
    change, gains = later["change"], gains or fitted()["change"]

    def of_difference(*path: str) -> float | None:
        errors = [at(each[STANDARD_ERRORS], path) for each in (first, later)]
        return None if None in errors else _rounded(math.hypot(*errors))

    def in_percent(gain: str, *path: str) -> float | None:
        error, values = of_difference(*path), [at(each, path) or 0 for each in (first, later)]
        return _rounded(200 * gains[gain] * error / sum(values)) if error else None

    errors: dict[str, Any] = {
        "brain_volume_change_percent": in_percent("brain", "volumes_ml", "gm"),
        "ventricle_volume_change_percent": in_percent("ventricles", "volumes_ml", "csf"),
    }
    for name, error in [*errors.items()]:
        if (rate := f"{name}_per_year") in change:
            is_known = error is not None and change[rate] is not None
            errors[rate] = _rounded(error / change["interval_years"]) if is_known else None
    if (key := "structures_change_percent") in change:
        errors[key] = {n: in_percent("structures", "structures_ml", n) for n in change[key]}
    for key in change.keys() & {"structures_change_ml", "thickness_change_mm"}:
        errors[key] = {n: of_difference(key.replace("_change", ""), n) for n in change[key]}
    if "lesions" in change:
        errors["lesions"] = {"volume_change_ml": of_difference("lesions", "volume_ml")}
    return dict(sorted(errors.items()))


def column_name(table: str, column: str) -> str:
    """A figure's name among those of all tables."""
    return column if table in ("volumes", "structures") else f"{table}_{column}"


def with_errors(summary: Summary) -> dict[str, tuple[float | None, float | None]]:
    """By `column_name`, each figure and its standard error. An earlier release's have none."""
    if (errors := summary.get(STANDARD_ERRORS)) is None:
        return {}
    found = {column_name(*q.cell): (q.value, at(errors, q.path)) for q in quantities(summary)}
    change = summary.get("change", {})
    for key, error in change.get(STANDARD_ERRORS, {}).items():
        if isinstance(error, Mapping):
            found |= {f"change_{key}_{n}": (change[key][n], each) for n, each in error.items()}
        else:
            found[column_name("change", key)] = change[key], error
    return found
