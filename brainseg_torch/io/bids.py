"""Results as BIDS derivatives."""

import filecmp
import gzip
import json
from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from os.path import lexists
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from brainseg_torch.core.errors import InputError, SettingsError
from brainseg_torch.core.names import VERSION
from brainseg_torch.core.stripping import is_stripped
from brainseg_torch.io.atomic import replace_file
from brainseg_torch.io.gifti import encode_midthickness
from brainseg_torch.io.images import read_image
from brainseg_torch.io.ledger import ForeignFileError
from brainseg_torch.io.summaries import FILES, MEASURE_FILES, has_images, read_summary
from brainseg_torch.io.text import read_json, read_text

TOOL = "brainseg-torch"
BIDS_INDEX = {"gm": 1, "wm": 2, "csf": 3}
FIRST_OWN_INDEX = 100  # BIDS gives the low numbers meanings of its own.
# For `.bidsignore`: outputs that BIDS does not define yet. sMRIPrep lists its own there too.
IGNORED = (
    *("index.html", "change.json", "/*.tsv", "!/dseg.tsv", "/*.md", "!/README.md"),
    *("*_xfm.*", "*.gii", "*_thickness.*", "*_volume.*"),
)
# This folder records, for each scan, which files were exported and from what.
RECORDS = ".exported"
Content = Callable[[], bytes]


def _json(content: dict[str, Any]) -> bytes:
    return (json.dumps(content, indent=2, ensure_ascii=False) + "\n").encode(errors="replace")


def _index_table(rows: Sequence[tuple[int, str]]) -> bytes:
    return "".join(f"{number}\t{name}\n" for number, name in [("index", "name"), *rows]).encode()


def _own_description(path: Path) -> dict[str, Any]:
    try:
        description = read_json(path)
    except InputError as error:
        raise SettingsError(f"{error} Fix it first.") from None
    tools = description.get("GeneratedBy")
    if not isinstance(tools, list) or not any(map(_is_us, tools)):
        raise SettingsError(
            f"{path.parent} holds another dataset. Choose a folder of its own for OUT."
        )
    return description


def _is_us(tool: object) -> bool:
    return isinstance(tool, dict) and tool.get("Name") == TOOL


def describe_dataset(out: Path) -> None:
    """Mark a folder as this tool's derivative dataset, and keep what its user has added.

    Anyone else's dataset is refused.
    """
    path, ignore = out / "dataset_description.json", out / ".bidsignore"
    description: dict[str, Any] = {
        "Name": f"{TOOL} tissue segmentation",
        "BIDSVersion": "1.10.0",
        "DatasetType": "derivative",
        "GeneratedBy": [{"Name": TOOL}],
    }
    description |= _own_description(path) if path.exists() else {}
    next(filter(_is_us, description["GeneratedBy"]))["Version"] = VERSION
    out.mkdir(parents=True, exist_ok=True)
    replace_file(path, _json(description))
    added = read_text(ignore).splitlines() if ignore.exists() else []
    lines = [*IGNORED, *(line for line in added if line not in IGNORED)]
    replace_file(ignore, "".join(f"{line}\n" for line in lines).encode())


def _is_stripped(result: Path) -> bool:
    scan, mask = (read_image(result / f"{name}.nii.gz").volume for name in ("corrected", "mask"))
    return is_stripped(scan, mask.data[0] > 0)


def _renumbered(result: Path, numbers: Sequence[int]) -> bytes:
    labels = nib.load(result / "labels.nii.gz")
    renumbered = np.array([0, *numbers], np.uint8)[np.asarray(labels.dataobj)]
    return gzip.compress(type(labels)(renumbered, None, labels.header).to_bytes(), 1, mtime=0)


def _lookup_table(path: Path) -> bytes:
    entries = [line.split() for line in path.read_text("utf-8").splitlines()]
    return _index_table([(int(number), name) for number, name, *_ in entries[1:]])


def _surfaces(result: Path, ours: str, theirs: str) -> Iterator[tuple[str, Content]]:
    """sMRIPrep takes whichever surface it lacks from recon-all, whose mesh is another."""
    if theirs.endswith("_white.surf.gii"):
        sides = result / ours, result / ours.replace("white", "pial")
        yield theirs.replace("white", "midthickness"), partial(encode_midthickness, *sides)
    if theirs.endswith("_desc-reg_sphere.surf.gii"):
        yield f"{theirs.partition('_')[0]}_sphere.surf.gii", (result / ours).read_bytes


def _derivatives(result: Path, summary: dict[str, Any]) -> Iterator[tuple[str, Content]]:
    """For each derivative, the end of its BIDS name, and what makes its content."""
    suffix, labels = result.name.rpartition("_")[2], summary.get("labels", {})
    stripping = cache(lambda: _json({"SkullStripped": _is_stripped(result)}))
    index = {n: BIDS_INDEX.get(n, FIRST_OWN_INDEX + label) for n, label in labels.items()}
    names = {
        n: n.upper() if n in BIDS_INDEX else "".join(filter(str.isalnum, n))
        for n in (*index, *summary["volumes_ml"])
    }
    copies = {"mask": "desc-brain_mask", "corrected": f"desc-preproc_{suffix}"}
    copies |= {f"pve_{name}": f"label-{names[name]}_probseg" for name in summary["volumes_ml"]}
    copies |= {n: end.format(suffix=suffix) for n, end in summary.get("bids_names", {}).items()}
    for ours, theirs in copies.items():
        if ours in summary.get(MEASURE_FILES, ()):  # It is no image, and has its extension.
            yield theirs, (result / ours).read_bytes
            yield from _surfaces(result, ours, theirs)
            continue
        theirs = theirs.replace("modulated_probseg", "modulated_volume")  # In older results.
        yield f"{theirs}.nii.gz", (result / f"{ours}.nii.gz").read_bytes
        if theirs.endswith("dseg") and (result / f"{ours}.txt").exists():
            yield f"{theirs}.tsv", partial(_lookup_table, result / f"{ours}.txt")
        elif theirs.endswith("_mask"):
            yield (
                f"{theirs}.json",
                partial(_json, {"Type": "Brain" if ours == "mask" else "Lesion"}),
            )
        elif theirs.endswith(f"_{suffix}"):
            yield f"{theirs}.json", stripping
    yield "dseg.tsv", partial(_index_table, sorted((k, names[n]) for n, k in index.items()))
    # Written last, to mark the export as complete.
    yield "dseg.nii.gz", partial(_renumbered, result, list(index.values()))


def _places(result: Path, out: Path) -> tuple[Callable[[str], Path], Path]:
    """Where a result's derivative with a given ending lies, and where their record does."""
    stem = result.name.rpartition("_")[0]
    anat = out.joinpath(*(p for p in stem.split("_") if p.startswith(("sub-", "ses-"))), "anat")
    return lambda end: anat / Path(f"{stem}_{end}").name, result.parent / RECORDS / f"{stem}.json"


def _write_record(path: Path, result: Path, summary: dict[str, Any], files: list[str]) -> None:
    path.parent.mkdir(exist_ok=True)
    replace_file(path, _json({"of": _source(result, summary), "files": files}))


def _source(result: Path, summary: dict[str, Any]) -> list[Any]:
    return [result.name.rpartition("_")[2], summary.get("fingerprint")]


def record_earlier_export(result: Path, out: Path) -> None:
    """Earlier releases kept no record, but their result shows what they exported."""
    place, record = _places(result, out)
    summary = read_summary(result)
    if summary and FILES not in summary and not record.exists() and place("dseg.nii.gz").exists():
        named = [f"{ending}.nii.gz" for ending in summary.get("bids_names", {}).values()]
        endings = dict.fromkeys([*dict(_derivatives(result, summary)), *named])
        _write_record(record, result, summary, [end for end in endings if place(end).exists()])


def export_derivatives(result: Path, out: Path, *, overwrite: bool) -> None:
    """Copy a result folder, which is named after its BIDS scan, to BIDS names and numbers.

    What an earlier export wrote for that scan is removed, and nothing else is touched.
    """
    if (summary := read_summary(result)) is None:
        return
    place, path = _places(result, out)
    record: dict[str, Any] = {"of": None, "files": []} | (read_json(path) if path.exists() else {})
    files = dict(_derivatives(result, summary)) if has_images(summary) else {}
    new = {ending: make for ending, make in files.items() if ending not in record["files"]}
    for ending in new:
        if lexists(place(ending)):
            raise ForeignFileError(place(ending))
    shared, own = out / "dseg.tsv", place("dseg.tsv")
    is_shared_ours = not shared.exists() or (own.exists() and filecmp.cmp(shared, own, False))
    if place("dseg.nii.gz").exists() and record["of"] == _source(result, summary) and not overwrite:
        if not new:
            return
        files, kept = new, record["files"]  # What the release that exported it did not write.
    else:
        for ending in reversed(record["files"]):
            place(ending).unlink(missing_ok=True)
        kept = []
    _write_record(path, result, summary, [*files, *kept])
    for ending, make in files.items():
        place(ending).parent.mkdir(parents=True, exist_ok=True)
        replace_file(place(ending), make())
    if is_shared_ours and "dseg.tsv" in files:
        replace_file(shared, files["dseg.tsv"]())
