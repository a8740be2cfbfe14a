"""The table and the page that cover a whole cohort."""

from collections.abc import Mapping
from statistics import median
from urllib.parse import quote

from brainseg_torch.report.cohort_tables import Summaries, classes_of
from brainseg_torch.report.colours import colour
from brainseg_torch.report.render import render

OUTLIER_SPREADS = 3.5


def outliers(values: Mapping[str, float]) -> set[str]:
    """Those far from the median, in robust standard deviations. Under five, nobody is."""
    if len(values) < 5:
        return set()
    middle = median(values.values())
    spread = max(1.4826 * median(abs(v - middle) for v in values.values()), 0.02 * middle)
    return {name for name, v in values.items() if abs(v - middle) > OUTLIER_SPREADS * spread}


def cohort_page(
    summaries: Summaries, failures: Mapping[str, str], with_page: set[str], prefix: str = ""
) -> str:
    """Failures, then outliers, then warnings, then the rest. Links start with `prefix`."""
    plots, odd = [], dict[str, list[str]]()
    for label, name in enumerate(classes_of(summaries), 1):
        values = {s: e["volumes_ml"][name] for s, e in summaries.items() if name in e["volumes_ml"]}
        far, low, high = outliers(values), min(values.values()), max(values.values())
        for subject in far:
            odd.setdefault(subject, []).append(name)
        points = [
            (subject, value, 10 + 580 * (value - low) / (high - low or 1), subject in far)
            for subject, value in values.items()
        ]
        plots.append(
            {"name": name, "low": low, "high": high, "points": points, "rgb": colour(label)}
        )
    rows = [
        {
            "subject": subject,
            "link": prefix + quote(subject, safe="") if subject in with_page else None,
            "volumes": summary["volumes_ml"],
            "quality": summary.get("quality", {}),
            "warnings": summary["warnings"],
            "outlier": odd.get(subject, []),
        }
        for subject, summary in summaries.items()
    ]
    rows.sort(key=lambda row: (not row["outlier"], not row["warnings"]))
    return render("cohort.html", rows=rows, plots=plots, failures=failures)
