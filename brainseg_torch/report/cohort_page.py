"""The page on which a whole cohort is reviewed."""

from collections.abc import Mapping
from typing import Any, NamedTuple
from urllib.parse import quote

import numpy as np

from brainseg_torch.qc.limits import excesses
from brainseg_torch.qc.outliers import Flags, flag_measures, flag_tissues
from brainseg_torch.report.cohort_plot import plot_columns
from brainseg_torch.report.cohort_tables import (
    Rows,
    Summaries,
    as_text,
    classes_of,
    measure_rows,
    mixture_warnings,
)
from brainseg_torch.report.colours import colour
from brainseg_torch.report.methods import describe_methods
from brainseg_torch.report.render import render


class Outliers(NamedTuple):
    """By subject: the tissues whose volumes stand out, and the words for any other such figure."""

    tissues: Flags
    measures: Flags

    @classmethod
    def of(cls, summaries: Summaries) -> "Outliers":
        volumes = {subject: each["volumes_ml"] for subject, each in summaries.items()}
        return cls(flag_tissues(volumes), flag_measures(measure_rows(summaries)))

    def in_words(self) -> Flags:
        tissues = {s: [f"Outlier in {', '.join(names)}."] for s, names in self.tissues.items()}
        return {
            s: tissues.get(s, []) + self.measures.get(s, []) for s in (*tissues, *self.measures)
        }


def _plot(
    summaries: Summaries, name: str, label: int, odd: Mapping[str, list[str]]
) -> dict[str, Any]:
    ml = {
        s: each["volumes_ml"][name] for s, each in summaries.items() if name in each["volumes_ml"]
    }
    values = np.array(list(ml.values()), float)
    low, high = values.min(), values.max()
    is_far = [name in odd.get(subject, ()) for subject in ml]
    places = (10 + 580 * (values - low) / (high - low or 1)).round(1)
    points = list(zip(ml, ml.values(), places.tolist(), is_far, strict=True))
    return {"name": name, "low": low, "high": high, "points": points, "rgb": colour(label)}


def _gravity(row: Mapping[str, Any]) -> tuple[float, float]:
    """A sort key: the number of flags, then how near the worst quality metric is to its limit."""
    flags = len(row["warnings"]) + 1.5 * bool(row["outlier"]) + min(len(row["flags"]), 4) / 2
    return flags, max(excesses(row["quality"]).values(), default=-1)


def cohort_page(
    summaries: Summaries,
    failures: Mapping[str, str],
    with_page: set[str],
    prefix: str = "",
    covariates: Rows | None = None,
    outliers: Outliers | None = None,
) -> str:
    """Failures, and then the subjects from worst to best. Links start with `prefix`."""
    odd, flags = outliers or Outliers.of(summaries)
    plots = [_plot(summaries, name, n, odd) for n, name in enumerate(classes_of(summaries), 1)]
    rows = [
        {
            "subject": subject,
            "cell": as_text(subject),
            # A reviewer's mark belongs to one result, and is dropped if that is redone.
            "stamp": "".join(digest[:8] for digest in summary.get("fingerprint", {}).values()),
            "link": prefix + quote(subject, safe="") if subject in with_page else None,
            "volumes": summary["volumes_ml"],
            "quality": summary.get("quality", {}),
            "warnings": summary["warnings"],
            "outlier": odd.get(subject, []),
            "flags": flags.get(subject, []),
        }
        for subject, summary in summaries.items()
    ]
    rows.sort(key=_gravity, reverse=True)
    methods, references = describe_methods(summaries)
    return render(
        "cohort.html",
        rows=rows,
        plots=plots,
        failures=failures,
        as_text=as_text,
        flags=mixture_warnings(summaries),
        columns=plot_columns(summaries, covariates or {}),
        methods=methods,
        references=references,
    )
