"""The user's atlases: in MNI space, or on the fsaverage surface."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from brainseg_torch.core.errors import SettingsError
from brainseg_torch.core.names import DESIKAN
from brainseg_torch.io.atlases.annotations import SurfaceAtlas, read_annotations
from brainseg_torch.io.atlases.regions import Atlas
from brainseg_torch.io.subjects import folder_name, without_extensions
from brainseg_torch.measures.contract import Finding, Head
from brainseg_torch.measures.mni.atlas import load_atlas, regional_grey_ml

AnyAtlas = Atlas | SurfaceAtlas


def is_desikan(source: Any) -> bool:
    return isinstance(source, str) and source.lower() == DESIKAN


def open_atlas(source: Any) -> AnyAtlas:
    """From the word `desikan`, an annotation's path, or what `load_atlas` takes."""
    if is_desikan(source):
        from brainseg_torch.measures.cortex.atlases import desikan

        return desikan()
    if isinstance(source, str | os.PathLike) and Path(source).suffix.lower() == ".annot":
        return read_annotations(Path(source))
    return load_atlas(source)


def atlas_name(atlas: AnyAtlas) -> str:
    if isinstance(atlas, SurfaceAtlas):
        return atlas.name
    return folder_name(without_extensions(Path(atlas.name).name))


def measure_for(atlas: AnyAtlas) -> str:
    """The measure that it implies."""
    return "cortex" if isinstance(atlas, SurfaceAtlas) else "mni"


def open_atlases(sources: Sequence[Any]) -> list[AnyAtlas]:
    atlases = [open_atlas(source) for source in sources]
    names = [(atlas_name(atlas), measure_for(atlas)) for atlas in atlases]
    for name, _ in filter(lambda name: names.count(name) > 1, names):
        raise SettingsError(f"Two atlases are called {name}. Give one of them another name.")
    return atlases


def measure_atlases(head: Head, atlases: Sequence[AnyAtlas]) -> dict[str, Finding]:
    """After the measures. `mni` has measured the last volume atlas, under the name `atlas`."""
    findings = {}
    if len(volumes := [each for each in atlases if isinstance(each, Atlas)]) > 1:
        warp = head.findings["mni"].product
        found = {atlas_name(each): regional_grey_ml(head, warp, each) for each in volumes}
        findings["volume_atlases"] = Finding(
            {"volume_atlases": found},
            rows={f"atlas_{name}": row for name, row in found.items()},
            warnings=[warning for each in volumes[:-1] for warning in each.warnings],
        )
    if surfaces := [each for each in atlases if isinstance(each, SurfaceAtlas)]:
        from brainseg_torch.measures.cortex.atlases import measure_surface_atlases

        hemispheres = head.findings["cortex"].product or {}
        findings["surface_atlases"] = measure_surface_atlases(surfaces, hemispheres)
    return findings
