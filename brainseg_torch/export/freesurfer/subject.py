"""Put a subject's files together, and into `SUBJECTS_DIR`."""

import shutil
import uuid
from pathlib import Path

from brainseg_torch.export.freesurfer.parcellations import APARC, annotations, in_volume
from brainseg_torch.export.freesurfer.stats import aparc_stats, aseg_stats
from brainseg_torch.export.freesurfer.surfaces import curvatures, surface_files
from brainseg_torch.export.freesurfer.volumes import conformed_affine, scaled_scan, volume_files
from brainseg_torch.export.stored import StoredResult
from brainseg_torch.io.ledger import Ledger


def subject_files(result: StoredResult, name: str) -> dict[str, bytes]:
    atlases, affine, scan = annotations(result), conformed_affine(result), scaled_scan(result)
    files = volume_files(result, scan, in_volume(result, atlases[APARC].sides), affine)
    files["stats/aseg.stats"] = aseg_stats(result, name, scan)
    for side, found in result.hemispheres.items():
        bending = curvatures(found.mesh, found.white)
        parcellations = {atlas: each.sides[side] for atlas, each in atlases.items()}
        files |= surface_files(side, found, bending[0], parcellations, affine)
        files |= aparc_stats(result, name, side, atlases, bending)
    return files


def export_subject(folder: Path, name: str, out: Path) -> Path:
    """A new subject appears whole. In an earlier export, only our own files are replaced."""
    files, subject = subject_files(StoredResult.open(folder, measure="cortex"), name), out / name
    if subject.exists():
        ledger = Ledger(subject)
        ledger.write_all(files)
        for stale in ledger.digests.keys() - files.keys():
            ledger.remove(stale)
        return subject
    (work := out / f".partial-{uuid.uuid4().hex}").mkdir()
    try:
        Ledger(work).write_all(files)
        work.rename(subject)
    finally:
        shutil.rmtree(work, ignore_errors=True)
    return subject
