"""A result as the files of its folder."""

import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from brainseg_torch.core.devices import to_host
from brainseg_torch.core.errors import InputError
from brainseg_torch.core.filters import coarser, pick, resize
from brainseg_torch.core.memory import release_memory
from brainseg_torch.core.rounding import FRACTION_STEPS, fraction_in_steps, to_digits, to_steps
from brainseg_torch.core.surround import without_face
from brainseg_torch.core.volume import Volume
from brainseg_torch.io.edits import read_edits
from brainseg_torch.io.folders import would_replace, write_folder
from brainseg_torch.io.summaries import (
    EDITABLE,
    EDITS,
    FILES,
    MEASURE_FILES,
    NO_IMAGES,
    SUMMARY,
    UNEDITED,
)
from brainseg_torch.io.volumes import as_scaled_integers, encode_volume
from brainseg_torch.measures.contract import Colour, Finding
from brainseg_torch.report.colours import colour
from brainseg_torch.results.maps import Maps

Files = dict[str, Callable[[], bytes]]


def lookup_table(names: Mapping[int, tuple[str, Colour]]) -> bytes:
    """A colour lookup table in FreeSurfer's format, which Freeview opens."""
    rows = [(0, "background", 0, 0, 0, 0)]
    rows += [(number, name, *rgb, 0) for number, (name, rgb) in names.items()]
    return "".join(" ".join(map(str, row)) + "\n" for row in rows).encode()


def _tissue_files(maps: Maps, summary: Mapping[str, Any]) -> Files:
    def encoded(make: Callable[[int], Tensor], channel: int) -> bytes:
        return maps.grid.encode(to_digits(make(channel)))

    def encoded_fraction(fractions: Tensor, row: int) -> bytes:
        return maps.grid.encode(
            fraction_in_steps(fractions, row), maps.box, slope=1 / FRACTION_STEPS
        )

    files: Files = {}
    for channel in range(len(maps.images)):
        for name, make in (("corrected", maps.corrected), ("bias", maps.bias)):
            files[f"{name}{channel + 1 if channel else ''}.nii.gz"] = partial(
                encoded, make, channel
            )
    boxed = {"labels": maps.boxed_labels, "mask": maps.boxed_labels.clamp_max(1)}
    files |= {f"{name}.nii.gz": partial(maps.grid.encode, v, maps.box) for name, v in boxed.items()}
    for kind, fractions in (("prob", maps.found.estimate.posterior), ("pve", maps.found.fractions)):
        for row, name in enumerate(summary["volumes_ml"]):
            files[f"{kind}_{name}.nii.gz"] = partial(encoded_fraction, fractions, row)
    names = {number: (name, colour(number)) for name, number in summary["labels"].items()}
    return files | {"labels.txt": partial(lookup_table, names)}


def _measure_files(maps: Maps, findings: Mapping[str, Finding]) -> Files:
    """A later measure's file takes the place of an earlier one's."""

    def encoded(name: str, volume: Volume) -> bytes:
        may_copy_scan = volume.same_grid(maps.images[0].volume)  # A copy keeps every digit.
        if name.startswith("prob_"):
            volume = volume.with_data(to_steps(volume.data))
        elif volume.data.is_floating_point() and maps.is_boxed(volume) and not may_copy_scan:
            volume = volume.with_data(to_digits(volume.data))
        if name.startswith("mni/") and name != "mni/from_mni":  # That one lies over the scan.
            return encode_volume(volume, "mni")
        if (voxels := maps.in_file_grid(volume)) is None:
            return encode_volume(volume)
        voxels, slope = as_scaled_integers(voxels.detach().cpu())
        return maps.grid.encode(voxels, slope=slope)

    files: Files = {}
    for finding in findings.values():
        files |= {f"{name}.nii.gz": partial(encoded, name, v) for name, v in finding.images.items()}
        files |= {f"{name}.txt": partial(lookup_table, n) for name, n in finding.names.items()}
        files |= finding.files
    return files


def _edit_files(maps: Maps, files: Files) -> Files:
    """The edits so far, and a copy of each map by which to find the next. It is encoded once."""
    editable = {name: cache(files[name]) for n in EDITABLE if (name := f"{n}.nii.gz") in files}
    copies = {f"{UNEDITED}/{name}": make for name, make in editable.items()}
    edits = {f"{EDITS}/{n}.nii.gz": partial(maps.grid.encode, v) for n, v in maps.edits.items()}
    return {**editable, **copies, **edits}


def _check_edits_are_followed(folder: Path, maps: Maps) -> None:
    edits = read_edits(folder)
    if edits.maps and edits.digest() != maps.edits_digest:
        raise InputError(
            f"{folder} holds edits of {' and '.join(edits.maps)} that the new result does not "
            "follow, so it stays. Run the command again. In Python, segment with `edits=`, or save "
            "with `discard_edits=True`."
        )


def _report_files(maps: Maps, summary: dict[str, Any], findings: Mapping[str, Finding]) -> Files:
    from brainseg_torch.report.scan_page import scan_page, thumbnail
    from brainseg_torch.report.viewer import FINEST_MM

    brain = maps.boxed_scan().with_data(maps.boxed_labels[None] > 0)
    scan = without_face(maps.boxed_scan(), brain)
    shape = coarser(scan.shape, scan.spacing_mm, FINEST_MM)  # The page shows no more than that.
    scan, labels = scan.with_data(resize(scan.data, shape)), pick(maps.boxed_labels, shape)

    log_bias = maps.log_bias(0).onto(scan).data[0]

    def further(channel: int) -> Tensor:
        values = maps.grid.from_file(maps.corrected(channel))[maps.box]
        return resize(without_face(brain.with_data(values[None]), brain).data[0], shape)

    def page() -> bytes:
        figures = [each for finding in findings.values() for each in finding.figures]
        return scan_page(
            summary,
            image=scan,
            log_bias=log_bias,
            labels=labels,
            posterior=pick(maps.found.estimate.posterior, shape),
            channels=[further(channel) for channel in range(1, len(maps.images))],
            figures=[each for each in figures if maps.is_boxed(each.image)],
            elsewhere=[each for each in figures if not maps.is_boxed(each.image)],
        ).encode(errors="replace")

    def small() -> bytes:
        return thumbnail(scan.data[0] * (-log_bias).exp(), labels, scan.spacing_mm)

    return {"report.html": page, "thumbnail.jpg": small}


def content_on_host(
    maps: Maps, findings: Mapping[str, Finding], *, images: bool
) -> tuple[Maps, dict[str, Finding]]:
    """All that is written, moved to the CPU by the calling thread."""
    if maps.found.fractions.is_cpu:
        return maps, dict(findings)

    def moved(finding: Finding) -> Finding:
        # A measure's own encoders may hold tensors anywhere, so they run now.
        files = {name: partial(bytes, make()) for name, make in finding.files.items() if images}
        volumes, figures = to_host((list(finding.images.values()), list(finding.figures)))
        named = dict(zip(finding.images, volumes, strict=True))
        return replace(
            finding, images=named, figures=figures, files=files, segmentation=None, product=None
        )

    return to_host(maps), {name: moved(finding) for name, finding in findings.items()}


def write_result(
    folder: Path,
    maps: Maps,
    summary: dict[str, Any],
    findings: Mapping[str, Finding],
    sources: Sequence[Path],
    *,
    report: bool,
    overwrite: bool,
    images: bool = True,
    discard_edits: bool = False,
) -> None:
    """Write all the files, or none. None of `sources` is replaced."""
    release_memory(maps.images[0].volume.shape.numel())
    maps, findings = content_on_host(maps, findings, images=images)
    measured = _measure_files(maps, findings) if images else {}
    files = _tissue_files(maps, summary) | measured if images else {}
    files |= _edit_files(maps, files)
    pages = _report_files(maps, summary, findings) if report else {}
    files |= pages
    stored = summary | {MEASURE_FILES: list(measured)} if measured else summary
    stored = (stored if images else stored | {NO_IMAGES: True}) | {FILES: list(files)}
    files[SUMMARY] = lambda: (json.dumps(stored, indent=2) + "\n").encode()
    for source in sources:
        if would_replace(folder, source, files):
            raise InputError(f"Writing to {folder} would replace the input {source}.")
    if overwrite and not discard_edits:
        _check_edits_are_followed(folder, maps)
    files = pages | files  # The page is the slowest, so it starts first.
    write_folder(folder, files, overwrite=overwrite, threads=min(torch.get_num_threads(), 4))
