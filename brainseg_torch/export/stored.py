"""A result's folder, read back."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import nibabel as nib
import torch
from torch import Tensor

from brainseg_torch.core.errors import InputError
from brainseg_torch.core.volume import Volume
from brainseg_torch.io.atlases.annotations import SIDES, Parcellation
from brainseg_torch.io.edits import new_edits
from brainseg_torch.io.images import Image, explaining, read_image
from brainseg_torch.io.summaries import has_images, is_damaged, read_summary
from brainseg_torch.measures.cortex.hemispheres import Hemisphere
from brainseg_torch.measures.cortex.mesh import Mesh, unit
from brainseg_torch.measures.registry import PROTOCOL


def result_folders(paths: Sequence[Path]) -> Iterator[Path]:
    """Each path that holds a result, and the results in any other: a cohort's or a BIDS run's."""

    def is_result(folder: Path) -> bool:
        return read_summary(folder) is not None or is_damaged(folder)

    for path in paths:
        inner = (*sorted(path.glob("[!.]*/")), *sorted(path.glob("sourcedata/brainseg/[!.]*/")))
        if not (found := [path] if is_result(path) else list(filter(is_result, inner))):
            raise InputError(f"{path} holds no result. Pass a folder that brainseg segment wrote.")
        yield from found


@dataclass(frozen=True)
class StoredResult:
    folder: Path
    summary: dict[str, Any]

    @classmethod
    def open(cls, folder: Path, *, measure: str) -> "StoredResult":
        """A result that has the measure, in FreeSurfer's numbers, and follows all its edits."""
        if (summary := read_summary(folder)) is None:
            raise InputError(f"{folder} is damaged. Segment its scan again, with --overwrite.")
        if not has_images(summary):
            raise InputError(f"{folder} has no images. Segment its scan again, with --overwrite.")
        if PROTOCOL in summary.get("measures", ()):
            raise InputError(
                f"{folder} has the structures of a lab's protocol, which other tools do not know. "
                "Segment its scan with the default model, into another folder."
            )
        if measure not in summary.get("measures", ()):
            raise InputError(f"{folder} lacks a measure. Add it with --measure {measure}.")
        if edited := new_edits(folder):
            raise InputError(
                f"{folder} does not follow the edit of {' and '.join(edited)} yet. "
                "Run the command that wrote it again."
            )
        return cls(folder, summary)

    @cached_property
    def structures(self) -> Image:
        return read_image(self.folder / "structures.nii.gz")

    def map(self, name: str) -> Volume:
        volume = read_image(path := self.folder / f"{name}.nii.gz").volume
        if not volume.same_grid(self.structures.volume):
            raise InputError(f"{path} does not lie on the grid of structures.nii.gz.")
        return volume

    def _gifti(self, side: str, name: str) -> tuple[list[Tensor], Any]:
        path = self.folder / f"surf/{side}.{name}.gii"
        if not path.is_file():
            raise InputError(f"{path} does not exist. Segment its scan again, with --overwrite.")
        with explaining(str(path)):
            content = nib.load(path)
            return [torch.tensor(each.data) for each in content.darrays], content.labeltable

    def parcellation(self, side: str, name: str) -> Parcellation:
        (labels,), table = self._gifti(side, f"{name}.label")
        names = {}
        for label in table.labels[1:]:
            red, green, blue = (round(255 * part) for part in label.rgba[:3])
            names[label.key] = label.label, (red, green, blue)
        return Parcellation(labels.long(), names)

    def _hemisphere(self, side: str) -> Hemisphere:
        def values(name: str) -> Tensor:
            return self._gifti(side, name)[0][0]

        white, faces = self._gifti(side, "white.surf")[0]
        return Hemisphere(
            Mesh(faces.long()),
            white,
            pial=values("pial.surf"),
            inflated=values("inflated.surf"),
            sphere=unit(values("sphere.reg.surf")),
            regions=values("aparc.label").long(),
            thickness_mm=values("thickness.shape"),
            fsaverage5_thickness_mm=values("thickness.fsaverage5.shape"),
            depth_mm=values("sulc.shape"),
            defects=self.summary["surfaces"][side]["defects"],
            fit=self.summary["surfaces"][side]["fit"],
        )

    @cached_property
    def hemispheres(self) -> dict[str, Hemisphere]:
        if not self.summary.get("surfaces"):
            raise InputError(f"{self.folder} has no surfaces. Its warnings or notes say why.")
        found = {side: self._hemisphere(side) for side in SIDES}
        for each in found.values():
            middle = ((each.white + each.pial) / 2)[each.regions > 0]
            numbers = self.structures.volume.sample(middle.T, mode="nearest")
            if (numbers > 1000).float().mean() < 0.5:
                raise InputError(
                    f"{self.folder} has surfaces that miss its images, as when the scan's header "
                    "has a wrong orientation. Correct the header, and segment it again."
                )
        return found
