"""Results as BIDS derivatives."""

import gzip
import json
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from brainseg_torch.core.errors import InputError, SettingsError
from brainseg_torch.core.filters import coarser, pick
from brainseg_torch.core.morphology import dilate
from brainseg_torch.core.names import VERSION
from brainseg_torch.io.atomic import replace_file
from brainseg_torch.io.folders import MEASURE_FILES, has_images, read_summary
from brainseg_torch.io.images import read_image
from brainseg_torch.io.text import read_text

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
_MNI = "MNI152NLin2009cAsym"
# The files that earlier releases exported, which kept no such record.
UNRECORDED = (
    *(f"desc-preproc_{{suffix}}.{extension}" for extension in ("nii.gz", "json")),
    *("desc-brain_mask.nii.gz", "desc-brain_mask.json", "dseg.tsv"),
    *(f"label-{tissue}_probseg.nii.gz" for tissue in ("GM", "WM", "CSF")),
    *("desc-structures_dseg.nii.gz", "desc-structures_dseg.tsv", "desc-cortex_thickness.nii.gz"),
    *("label-lesion_mask.nii.gz", "label-lesion_probseg.nii.gz"),
    f"space-{_MNI}_desc-preproc_{{suffix}}.nii.gz",
    *(
        f"space-{_MNI}_label-{t}{d}_probseg.nii.gz"
        for t in ("GM", "WM")
        for d in ("", "_desc-modulated")
    ),
    f"from-{{suffix}}_to-{_MNI}_mode-image_xfm.nii.gz",
    f"from-{_MNI}_to-{{suffix}}_mode-image_xfm.nii.gz",
)
SHELL_MM = 3


def _json(content: dict[str, Any]) -> bytes:
    return (json.dumps(content, indent=2, ensure_ascii=False) + "\n").encode(errors="replace")


def _index_table(rows: Sequence[tuple[int, str]]) -> bytes:
    return "".join(f"{number}\t{name}\n" for number, name in [("index", "name"), *rows]).encode()


def _own_description(path: Path) -> dict[str, Any]:
    try:
        description = json.loads(read_text(path))
    except (InputError, ValueError) as error:
        raise SettingsError(f"{path} is not valid JSON ({error}). Fix it first.") from None
    tools = description.get("GeneratedBy") if isinstance(description, dict) else None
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
    """Whether the scan is zero in most of a shell 6 to 12 mm outside the brain."""
    scan, mask = (read_image(result / f"{name}.nii.gz").volume for name in ("corrected", "mask"))
    shape = coarser(scan.shape, scan.spacing_mm, SHELL_MM)
    brain = pick(mask.data[0], shape) > 0
    shell = pick(scan.data[0], shape)[dilate(brain, 4) & ~dilate(brain, 2)]
    return not (shell != 0).float().mean() > 0.5


def _renumbered(result: Path, numbers: Sequence[int]) -> bytes:
    labels = nib.load(result / "labels.nii.gz")
    renumbered = np.array([0, *numbers], np.uint8)[np.asarray(labels.dataobj)]
    return gzip.compress(type(labels)(renumbered, None, labels.header).to_bytes(), 1, mtime=0)


def _derivatives(result: Path, summary: dict[str, Any]) -> Iterator[tuple[str, Path | bytes]]:
    """For each derivative, the end of its BIDS name, and its content or the file to copy."""
    suffix, is_stripped = result.name.rpartition("_")[2], _is_stripped(result)
    index = {
        n: BIDS_INDEX.get(n, FIRST_OWN_INDEX + label) for n, label in summary["labels"].items()
    }
    names = {n: n.upper() if n in BIDS_INDEX else "".join(filter(str.isalnum, n)) for n in index}
    copies = {"mask": "desc-brain_mask", "corrected": f"desc-preproc_{suffix}"}
    copies |= {f"pve_{name}": f"label-{names[name]}_probseg" for name in summary["volumes_ml"]}
    copies |= {n: end.format(suffix=suffix) for n, end in summary.get("bids_names", {}).items()}
    for ours, theirs in copies.items():
        if ours in summary.get(MEASURE_FILES, ()):  # It is no image, and has its extension.
            yield theirs, result / ours
            continue
        theirs = theirs.replace("modulated_probseg", "modulated_volume")  # In older results.
        yield f"{theirs}.nii.gz", result / f"{ours}.nii.gz"
        if theirs.endswith("dseg") and (result / f"{ours}.txt").exists():
            entries = [line.split() for line in read_text(result / f"{ours}.txt").splitlines()]
            yield f"{theirs}.tsv", _index_table([(int(n), name) for n, name, *_ in entries[1:]])
        elif theirs.endswith("_mask"):
            yield f"{theirs}.json", _json({"Type": "Brain" if ours == "mask" else "Lesion"})
        elif theirs.endswith(f"_{suffix}"):
            yield f"{theirs}.json", _json({"SkullStripped": is_stripped})
    yield "dseg.tsv", _index_table(sorted((number, names[name]) for name, number in index.items()))
    # Written last, to mark the export as complete.
    yield "dseg.nii.gz", _renumbered(result, list(index.values()))


def export_derivatives(result: Path, out: Path, *, overwrite: bool) -> None:
    """Copy a result folder, which is named after its BIDS scan, to BIDS names and numbers.

    What an earlier export wrote for that scan is removed, and nothing else.
    """
    stem, _, suffix = result.name.rpartition("_")
    anat = out.joinpath(*(p for p in stem.split("_") if p.startswith(("sub-", "ses-"))), "anat")
    if (summary := read_summary(result)) is None:
        return
    path, source = result.parent / RECORDS / f"{stem}.json", [suffix, summary.get("fingerprint")]
    dseg = anat / f"{stem}_dseg.nii.gz"
    unrecorded = [each.format(suffix=suffix) for each in UNRECORDED] if dseg.exists() else []
    record: dict[str, Any] = {"of": source, "files": unrecorded}
    record |= json.loads(read_text(path)) if path.exists() else {}
    if dseg.exists() and record["of"] == source and not overwrite:
        return
    files = dict(_derivatives(result, summary)) if has_images(summary) else {}
    for ending in ("dseg.nii.gz", *record["files"]):
        (anat / Path(f"{stem}_{ending}").name).unlink(missing_ok=True)
    path.parent.mkdir(exist_ok=True)
    replace_file(path, _json({"of": source, "files": list(files)}))
    for ending, content in files.items():
        anat.mkdir(parents=True, exist_ok=True)
        content = content.read_bytes() if isinstance(content, Path) else content
        replace_file(anat / f"{stem}_{ending}", content)
        if ending == "dseg.tsv":
            replace_file(out / ending, content)
