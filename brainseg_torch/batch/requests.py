"""The measures and atlases that a subject gets: the command's, and those that its result has."""

import hashlib
import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from brainseg_torch.core.errors import InputError, SettingsError
from brainseg_torch.core.names import DESIKAN, MEASURES
from brainseg_torch.io.atlases.annotations import SurfaceAtlas, annotation_files
from brainseg_torch.io.fingerprints import detached_digest, file_digest
from brainseg_torch.measures.atlases import (
    AnyAtlas,
    atlas_name,
    is_desikan,
    measure_for,
    open_atlas,
    open_atlases,
)
from brainseg_torch.measures.registry import resolve_measures
from brainseg_torch.models.segmenter import Segmenter

Summary = Mapping[str, Any]


class NamedAtlas(NamedTuple):
    """An atlas with its source. `content` changes whenever the figures would."""

    atlas: AnyAtlas
    source: str
    content: list[str]

    @classmethod
    def of(cls, atlas: AnyAtlas, source: str) -> "NamedAtlas":
        if is_desikan(source):
            return cls(atlas, DESIKAN, [DESIKAN])
        if isinstance(atlas, SurfaceAtlas):
            files = annotation_files(Path(source)).values()
            return cls(atlas, source, list(map(file_digest, files)))
        names, voxels = atlas.names if atlas.table else (), detached_digest([Path(source)])
        more = filter(None, (atlas.space, voxels))
        return cls(atlas, source, [file_digest(Path(source)), *names, *more])

    def record(self) -> dict[str, str]:
        """For the summary."""
        return {
            "name": atlas_name(self.atlas),
            "measure": measure_for(self.atlas),
            "source": self.source,
            "digest": hashlib.sha256(json.dumps(self.content).encode()).hexdigest(),
        }


def _key(record: Mapping[str, str]) -> tuple[str, str]:
    return record["name"], record["measure"]


def _last_volume(records: Iterable[Mapping[str, str]]) -> str | None:
    return [None, *(each["name"] for each in records if each["measure"] == "mni")][-1]


@dataclass(frozen=True)
class Request:
    """What to measure. `lost` are warnings about atlases that can no longer be found."""

    measures: list[str]
    named: list[NamedAtlas]
    lost: Sequence[str] = ()

    @property
    def atlases(self) -> list[AnyAtlas]:
        return [each.atlas for each in self.named]

    def records(self) -> list[dict[str, str]]:
        return [each.record() for each in self.named]

    def described(self) -> list[str]:
        return [*self.measures, *(part for each in self.named for part in each.content)]


class Requests:
    """A run's own request, and what it becomes for a result that has other measures."""

    def __init__(self, model: Segmenter, measures: Sequence[str], sources: Sequence[str]) -> None:
        self._model, atlases = model, open_atlases(sources)
        named = list(map(NamedAtlas.of, atlases, sources))
        self.own = Request(resolve_measures(measures, model, atlases), named)
        self._opened = cache(lambda source: NamedAtlas.of(open_atlas(source), source))

    def adds_to(self, summary: Summary) -> bool:
        """Whether the run asks for anything that a result lacks."""
        ours, theirs = self.own.records(), summary.get("atlases", ())
        digests = {_key(each): each["digest"] for each in theirs}
        return (
            not {*self.own.measures} <= {*summary.get("measures", ())}
            or any(digests.get(_key(each)) != each["digest"] for each in ours)
            or _last_volume(ours) not in (None, _last_volume(theirs))
        )

    def keeping(self, summaries: Mapping[Path, Summary], *, may_lose: bool) -> Request:
        """With all that the results in these folders have."""
        named, lost, earlier = {_key(each) for each in self.own.records()}, [], []
        for folder, summary in summaries.items():
            has_no_record = "atlas_gm_ml" in summary and "atlases" not in summary
            if has_no_record and not _last_volume(self.own.records()):
                lost.append(f"{folder} has the figures of an atlas, and no record of its file.")
            for record in summary.get("atlases", ()):
                if _key(record) not in named:
                    named.add(_key(record))
                    try:
                        earlier.append(self._opened(record["source"]))
                    except InputError as error:
                        lost.append(f"{folder} has the figures of an atlas that is lost: {error}")
        if lost and not may_lose:
            raise InputError(f"{lost[0]} Name it with --atlas, or pass --overwrite to drop them.")
        stored = (name for each in summaries.values() for name in each.get("measures", ()))
        wanted = [name for name in (*stored, *self.own.measures) if name in MEASURES]
        atlases = [*earlier, *self.own.named]
        try:
            measures = resolve_measures(wanted, self._model)
        except SettingsError as error:
            raise InputError(
                f"{next(iter(summaries))} has measures that would be lost. {error} "
                "Choose another output folder."
            ) from None
        return Request(measures, atlases, [f"{words} They are dropped." for words in lost])
