"""The page on which one result is checked."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from PIL import Image, ImageDraw
from torch import Tensor

from brainseg_torch.core.filters import Spacing
from brainseg_torch.core.volume import Volume
from brainseg_torch.measures.contract import Figure
from brainseg_torch.qc.limits import COVERAGE, LIMITS
from brainseg_torch.qc.standard_errors import with_errors
from brainseg_torch.report.colours import colour
from brainseg_torch.report.figures import as_layer, describe_figure, own_scene, surfaces_of
from brainseg_torch.report.pictures import EDGES, PLANES, Cut, data_url, encode
from brainseg_torch.report.render import render
from brainseg_torch.report.viewer import FINEST_MM, Layer, Scene, pack

HISTOGRAM_BINS = 80
MIDDLES = (0.45, 0.5, 0.55)  # Where each plane opens. The midline itself shows little tissue.
THUMBNAIL_CUTS, TILE = ((0, 0.45), (1, 0.5), (2, 0.55), (0, 0.72), (1, 0.25), (2, 0.3)), 300
TISSUE_TITLES = {"csf": "CSF", "gm": "Grey matter", "wm": "White matter"}
VIEWER_BYTES = 7_200_000  # The whole page stays under 8 MB.
OTHER_SPACES_MM = 1.5  # They show smooth maps.


def _window(corrected: Tensor, labels: Tensor) -> tuple[float, float]:
    step = max(round((corrected.numel() / 40_000) ** (1 / 3)), 1)
    values = corrected[::step, ::step, ::step]
    inside = values[labels[::step, ::step, ::step] > 0].sort().values
    black, white = (
        min(float(inside[0]), float(values.min())),
        float(inside[len(inside) * 99 // 100]),
    )
    return black, white + 0.45 * (white - black) + 1e-30


def _curves(corrected: Tensor, posterior: Tensor, black: float, white: float) -> list[str]:
    """SVG points of the whole histogram, and then of each class's part in it."""
    values, weights = corrected[::2, ::2, ::2].flatten(), posterior[:, ::2, ::2, ::2].flatten(1)
    bins = ((values - black) / (white - black) * HISTOGRAM_BINS).long().clamp(0, HISTOGRAM_BINS)
    counts = weights.new_zeros(len(weights), HISTOGRAM_BINS + 1).index_add_(1, bins, weights)[
        :, :-1
    ]
    counts = torch.nn.functional.avg_pool1d(
        torch.cat([counts.sum(0, keepdim=True), counts]), 3, 1, 1
    )
    heights = (195 - 190 * counts / counts.max().clamp_min(1e-9)).tolist()
    step = 600 / (HISTOGRAM_BINS - 1)
    return [" ".join(f"{i * step:.0f},{y:.0f}" for i, y in enumerate(row)) for row in heights]


def _volumes(summary: dict[str, Any], measured: Mapping[str, Any]) -> list[tuple[str, str, str]]:
    """Titles, values and standard errors: of the classes, and of what else was measured."""
    errors, rows = {name: error for name, (_, error) in measured.items()}, []
    volumes = [(TISSUE_TITLES.get(n, n), ml, f"{n}_ml") for n, ml in summary["volumes_ml"].items()]
    others = (
        ("Lesions", summary.get("lesion_ml"), ""),
        ("Intracranial", summary.get("icv_ml"), "icv_ml"),
    )
    for title, ml, key in [*volumes, *(each for each in others if each[1])]:
        rows.append((title, f"{ml:.1f} ml", f"{errors[key]:.1f}" if errors.get(key) else ""))
    for name in ("brain", "ventricle"):
        percent = summary.get("change", {}).get(key := f"{name}_volume_change_percent")
        if percent is not None and (error := errors.get(f"change_{key}")):
            rows.append((f"{name.title()} change", f"{percent:+.2f}%", f"{error:.2f}"))
    return rows


def _quality_rows(quality: dict[str, Any]) -> list[tuple[str, str, str, bool]]:
    """The words, the value, its normal range and whether it is outside. Those outside lead."""
    rows = [
        (limit.words, limit.form.format(value), limit.normal, limit.excess(value) > 0)
        for name, limit in LIMITS.items()
        if (value := quality.get(name)) is not None
    ]
    sides, plausible = ", ".join(quality["cut_off"]), quality["plausible_volumes"]
    rows.append(("Brain cut off by the field of view", sides or "none", "none", bool(sides)))
    rows.append(("Plausible tissue volumes", "yes" if plausible else "no", "yes", not plausible))
    rows += [
        (
            f"Brain covered by channel {number}",
            COVERAGE.form.format(fraction),
            COVERAGE.normal,
            fraction < COVERAGE.low,
        )
        for number, fraction in enumerate(quality["channel_coverage"], 2)
    ]
    return sorted(rows, key=lambda row: not row[3])


def _scaled(image: Tensor, labels: Tensor) -> Tensor:
    black, white = _window(image, labels)
    return (image - black) / (white - black)


def _packed(scan: Scene, others: Sequence[Scene]) -> list[dict[str, Any]]:
    """Each with its own voxels, or with coarser ones if the page would grow too large."""
    for coarsening in (1, 1.3, 1.7, 2.5, 4):
        packed = [pack(scan, coarsening * FINEST_MM)]
        packed += [pack(scene, coarsening * OTHER_SPACES_MM) for scene in others]
        if len(json.dumps(packed)) <= VIEWER_BYTES:
            break
    return packed


def scan_page(
    summary: dict[str, Any],
    *,
    image: Volume,
    log_bias: Tensor,
    labels: Tensor,
    posterior: Tensor,
    channels: Sequence[Tensor] = (),
    figures: Sequence[Figure] = (),
    elsewhere: Sequence[Figure] = (),
) -> str:
    """One self-contained HTML page, from (X, Y, Z) volumes in the brain's box.

    `channels` are the further ones, corrected. `figures` cover the same field of view as `image`,
    and those `elsewhere` get viewers of their own.
    """
    scan, spacing_mm = image.data[0], image.spacing_mm
    corrected = scan * (-log_bias).exp()
    window, brain = _window(corrected, labels), labels > 0
    limit = max(float((log_bias[::2, ::2, ::2] * brain[::2, ::2, ::2]).abs().max()), 0.05)
    colours = [colour(label) for label in range(1, len(posterior) + 2)]
    images = {f"Channel {n}": _scaled(v, labels) for n, v in enumerate([corrected, *channels], 1)}
    surfaces = [each for figure in figures for each in surfaces_of(figure)]
    names = list(summary["labels"])
    tissues = Layer("Tissues", labels.byte(), colours[: len(names)], names, is_on=not surfaces)
    scene = Scene(image, images, [tissues, *map(as_layer, figures)], surfaces)
    viewer, *others = _packed(scene, [own_scene(figure) for figure in elsewhere])
    field = log_bias * brain
    planes = [
        {
            "edges": EDGES[cut.axis],
            "before": data_url(cut.grey(scan, *window), "jpeg"),
            "after": data_url(cut.grey(corrected, *window), "jpeg"),
            "field": data_url(cut.field(field, limit), "jpeg"),
        }
        for cut in (Cut(axis, fraction, spacing_mm, 1) for axis, fraction in enumerate(MIDDLES))
    ]
    errors = with_errors(summary)
    return render(
        "scan.html",
        summary=summary,
        volumes=_volumes(summary, errors),
        errors=errors,
        scene=viewer,
        views=list(zip(PLANES, EDGES, strict=True)),
        opening=MIDDLES,
        planes=planes,
        quality=_quality_rows(summary["quality"]),
        figures=[describe_figure(figure) for figure in (*figures, *elsewhere)],
        scenes=[*[None] * len(figures), *others],
        window=window,
        gain=torch.tensor([-limit, limit]).exp().tolist(),
        curves=_curves(corrected, posterior, *window),
        colours=colours,
    )


def thumbnail(scan: Tensor, labels: Tensor, spacing_mm: Spacing) -> bytes:
    """One JPEG of six corrected slices with outlines, by which a cohort's page is reviewed."""
    sheet, window = Image.new("RGB", (3 * TILE, 2 * TILE)), _window(scan, labels)
    scale = TILE / max(n * mm for n, mm in zip(scan.shape, spacing_mm, strict=True))
    for place, (axis, fraction) in enumerate(THUMBNAIL_CUTS):
        cut = Cut(axis, fraction, spacing_mm, scale)
        grey, lines = cut.grey(scan, *window), cut.labels(labels, outline=True)
        corner = (
            place % 3 * TILE + (TILE - grey.width) // 2,
            place // 3 * TILE + (TILE - grey.height) // 2,
        )
        sheet.paste(grey, corner)
        sheet.paste(lines, corner, lines)
        for letter, across in zip(EDGES[axis], (10, TILE - 10), strict=True):
            at = place % 3 * TILE + across, place // 3 * TILE + TILE // 8
            ImageDraw.Draw(sheet).text(at, letter, "white", anchor="mm", font_size=18)
    return encode(sheet, "jpeg", 80)
