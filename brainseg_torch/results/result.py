"""A segmentation, on the grid of the scan that it came from."""

import json
from collections.abc import Callable
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from brainseg_torch.core.errors import InputError
from brainseg_torch.core.names import VERSION
from brainseg_torch.core.scan import most_probable
from brainseg_torch.core.volume import Volume, transform
from brainseg_torch.io.folders import RESULT_FORMAT, SUMMARY, would_replace, write_folder
from brainseg_torch.io.inputs import Inputs
from brainseg_torch.models.files import digest
from brainseg_torch.models.segmenter import Segmentation, Segmenter
from brainseg_torch.report.colours import colour
from brainseg_torch.report.quality import measure_quality, warnings_from


class Result:
    """What `segment` returns. Tensors are on the model's device, in the first image's grid.

    Attributes:
        classes: The names of labels 1, 2 and so on. A lesion takes the next number.
        volumes_ml: Per class, the sum of its fractions.
        warnings: Reasons to doubt the result, in plain words.
        summary: What `summary.json` holds.
        affine: The first image's, from voxels to the world.
    """

    def __init__(self, inputs: Inputs, found: Segmentation, model: Segmenter, seed: int) -> None:
        first, prepared, estimate = inputs.images[0], found.prepared, found.estimate
        self._images, self._found, self._grid = inputs.images, found, first.grid
        self._labels = (most_probable(estimate.posterior) + 1) * estimate.mask
        self._labels.masked_fill_(prepared.lesion, len(model.classes) + 1)
        voxel_ml = abs(float(first.volume.affine.det())) / 1000
        sums = found.fractions.flatten(2).sum(2).double().sum(1).tolist()
        quality = measure_quality(found, first.volume.shape, model.classes)
        self.classes, self.affine = model.classes, first.grid.header.get_best_affine()
        self.volumes_ml = {
            n: round(s * voxel_ml, 3) for n, s in zip(self.classes, sums, strict=True)
        }
        self.warnings = inputs.warnings + warnings_from(quality, first.volume.spacing_mm)
        names = [*self.classes, *(["lesion"] if inputs.lesion is not None else [])]
        self.summary: dict[str, Any] = {
            "format_version": RESULT_FORMAT,
            "subject": Path(first.name).name,
            "volumes_ml": self.volumes_ml,
            "lesion_ml": round(int(prepared.lesion.sum()) * voxel_ml, 3),
            "warnings": self.warnings,
            "quality": quality,
            "labels": {name: label for label, name in enumerate(names, 1)},
            "method": model.name,
            "settings": model.settings,
            "seed": seed,
            "version": VERSION,
            "model_hash": digest(model.state_dict()),
        }

    @cached_property
    def labels(self) -> Tensor:
        """(X, Y, Z) uint8, with 0 for the background."""
        return self._placed(self._labels)

    @cached_property
    def mask(self) -> Tensor:
        """(X, Y, Z) true in the brain with its CSF."""
        return self.labels > 0

    @cached_property
    def posteriors(self) -> Tensor:
        """(K, X, Y, Z) each class's probability."""
        return torch.stack([self._placed(each) for each in self._found.estimate.posterior])

    @cached_property
    def fractions(self) -> Tensor:
        """(K, X, Y, Z) each class's share of the voxel."""
        return torch.stack([self._placed(each) for each in self._found.fractions])

    @cached_property
    def bias(self) -> Tensor:
        """(C, X, Y, Z) each channel's field. Beyond the brain's box it keeps its edge values."""
        return torch.stack([self._bias(channel) for channel in range(len(self._images))])

    @cached_property
    def corrected(self) -> Tensor:
        """(C, X, Y, Z) each channel divided by its field."""
        return torch.stack([self._corrected(channel) for channel in range(len(self._images))])

    def save(self, folder: str | Path, *, report: bool = True, overwrite: bool = False) -> None:
        """Write the result's files into `folder`: all of them, or none."""
        for source in self._images:
            if would_replace(Path(folder), Path(source.name)):
                raise InputError(f"Writing to {folder} would replace the input {source.name}.")
        boxed = {"labels": self._labels, "mask": self._labels.clamp_max(1)}
        for row, name in enumerate(self.classes):
            boxed[f"prob_{name}"] = self._found.estimate.posterior[row]
            boxed[f"pve_{name}"] = self._found.fractions[row]
        files: dict[str, Callable[[], bytes]] = {}
        for channel in range(len(self._images)):
            for name, make in (("corrected", self._corrected), ("bias", self._bias)):
                files[f"{name}{channel + 1 if channel else ''}.nii.gz"] = partial(
                    self._encoded, make, channel
                )
        for name, voxels in boxed.items():
            files[f"{name}.nii.gz"] = partial(self._grid.encode, voxels, self._found.prepared.box)
        files[SUMMARY] = lambda: (json.dumps(self.summary, indent=2) + "\n").encode()
        files["labels.txt"] = self._colour_table
        if report:
            files |= self._report_files()
        write_folder(
            Path(folder), files, overwrite=overwrite, threads=min(torch.get_num_threads(), 4)
        )

    def _encoded(self, make: Callable[[int], Tensor], channel: int) -> bytes:
        return self._grid.encode(make(channel))

    def _placed(self, voxels: Tensor) -> Tensor:
        return self._grid.place(voxels, self._found.prepared.box)

    def _log_bias(self, channel: int) -> Volume:
        field = self._found.estimate.log_bias[channel : channel + 1]
        return self._images[0].volume.crop(self._found.prepared.box).holding(field)

    def _bias(self, channel: int) -> Tensor:
        field = self._log_bias(channel)
        return self._grid.interpolate(field.holding(field.data.exp()), self._images[0].volume)

    def _corrected(self, channel: int) -> Tensor:
        bias = self._bias(channel)
        first, scan = (self._images[index].volume.to(bias.device) for index in (0, channel))
        values = scan.data[0]
        if channel:
            points = transform(self._found.prepared.others[channel - 1], first.points_mm())
            values = scan.sample(points, pad="zeros")[0]
        return torch.div(self._grid.to_file(values), bias, out=bias)

    def _colour_table(self) -> bytes:
        """In FreeSurfer's format, which Freeview opens."""
        rows = [(0, "background", 0, 0, 0, 0)]
        rows += [(n, name, *colour(n), 0) for name, n in self.summary["labels"].items()]
        return "".join(" ".join(map(str, row)) + "\n" for row in rows).encode()

    def _report_files(self) -> dict[str, Callable[[], bytes]]:
        from brainseg_torch.report.scan_page import scan_page, thumbnail

        scan = self._images[0].volume.crop(self._found.prepared.box).to(self._labels.device)

        def page() -> bytes:
            return scan_page(
                self.summary,
                scan=scan.data[0],
                log_bias=self._log_bias(0).onto(scan).data[0],
                labels=self._labels,
                posterior=self._found.estimate.posterior,
                spacing_mm=scan.spacing_mm,
            ).encode(errors="replace")

        small = partial(thumbnail, scan.data[0], self._labels, scan.spacing_mm)
        return {"report.html": page, "thumbnail.jpg": small}
