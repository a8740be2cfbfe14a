"""Results as BIDS derivatives."""

import gzip
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from brainseg_torch.core.errors import SettingsError
from brainseg_torch.core.names import VERSION
from brainseg_torch.io.atomic import replace_file
from brainseg_torch.io.folders import MEASURE_FILES, read_summary

BIDS_INDEX = {"gm": 1, "wm": 2, "csf": 3}
FIRST_OWN_INDEX = 100  # BIDS gives the low numbers meanings of its own.


def _write_json(path: Path, content: dict[str, Any]) -> None:
    replace_file(path, (json.dumps(content, indent=2) + "\n").encode())


def _index_table(rows: Sequence[tuple[int, str]]) -> bytes:
    return "".join(f"{number}\t{name}\n" for number, name in [("index", "name"), *rows]).encode()


def describe_dataset(out: Path) -> None:
    """Mark a folder as this tool's derivative dataset. Anyone else's dataset is refused."""
    path = out / "dataset_description.json"
    if path.exists() and "brainseg-torch" not in path.read_text(errors="replace"):
        raise SettingsError(f"{out} holds another dataset. Choose a folder of its own for OUT.")
    out.mkdir(parents=True, exist_ok=True)
    description = {
        "Name": "brainseg-torch tissue segmentation",
        "BIDSVersion": "1.10.0",
        "DatasetType": "derivative",
        "GeneratedBy": [{"Name": "brainseg-torch", "Version": VERSION}],
    }
    _write_json(path, description)
    replace_file(out / ".bidsignore", b"index.html\nchange.json\n/*.tsv\n!/dseg.tsv\n")


def export_derivatives(result: Path, out: Path, *, overwrite: bool) -> None:
    """Copy a result folder, which is named after its BIDS scan, to BIDS names and numbers."""
    stem, _, suffix = result.name.rpartition("_")
    anat = out.joinpath(*(p for p in stem.split("_") if p.startswith(("sub-", "ses-"))), "anat")
    summary, dseg = read_summary(result), anat / f"{stem}_dseg.nii.gz"
    if summary is None or (dseg.exists() and not overwrite):
        return
    anat.mkdir(parents=True, exist_ok=True)
    dseg.unlink(missing_ok=True)  # It is written last, and marks the set as whole.
    index = {
        n: BIDS_INDEX.get(n, FIRST_OWN_INDEX + label) for n, label in summary["labels"].items()
    }
    names = {n: n.upper() if n in BIDS_INDEX else "".join(filter(str.isalnum, n)) for n in index}
    copies = {"mask": "desc-brain_mask", "corrected": f"desc-preproc_{suffix}"}
    copies |= {f"pve_{name}": f"label-{names[name]}_probseg" for name in summary["volumes_ml"]}
    copies |= {n: end.format(suffix=suffix) for n, end in summary.get("bids_names", {}).items()}
    for ours, theirs in copies.items():
        if ours in summary.get(MEASURE_FILES, ()):  # It is no image, and has its extension.
            replace_file(anat / f"{stem}_{theirs}", (result / ours).read_bytes())
            continue
        replace_file(anat / f"{stem}_{theirs}.nii.gz", (result / f"{ours}.nii.gz").read_bytes())
        if theirs.endswith("dseg") and (result / f"{ours}.txt").exists():
            entries = [line.split() for line in (result / f"{ours}.txt").read_text().splitlines()]
            listed = [(int(number), name) for number, name, *_ in entries[1:]]
            replace_file(anat / f"{stem}_{theirs}.tsv", _index_table(listed))
    _write_json(anat / f"{stem}_desc-preproc_{suffix}.json", {"SkullStripped": False})
    _write_json(anat / f"{stem}_desc-brain_mask.json", {"Type": "Brain"})
    rows = sorted((number, names[name]) for name, number in index.items())
    for path in (out / "dseg.tsv", anat / f"{stem}_dseg.tsv"):
        replace_file(path, _index_table(rows))
    labels = nib.load(result / "labels.nii.gz")
    renumbered = np.array([0, *index.values()], np.uint8)[np.asarray(labels.dataobj)]
    image = type(labels)(renumbered, None, labels.header)
    replace_file(dseg, gzip.compress(image.to_bytes(), 1, mtime=0))
