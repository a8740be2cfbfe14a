"""A segmentation, on the grid of the scan that it came from."""

from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from brainseg_torch.io.inputs import Inputs
from brainseg_torch.measures.contract import Finding
from brainseg_torch.models.segmenter import Segmentation, Segmenter
from brainseg_torch.qc.standard_errors import STANDARD_ERRORS, standard_errors
from brainseg_torch.results.maps import Maps
from brainseg_torch.results.summary import provenance, summarise, with_findings
from brainseg_torch.results.writing import write_result


class Result:
    """What `segment` returns. Tensors are on the model's device, in the first image's grid.

    Attributes:
        classes: The names of labels 1, 2 and so on. A lesion takes the next number.
        volumes_ml: Per class, the sum of its partial volume fractions.
        warnings: Why the result may be unreliable, in plain words.
        summary: What `summary.json` holds.
        affine: The first image's, from voxels to the world.
        findings: What each measure found, by its name.
    """

    def __init__(
        self,
        inputs: Inputs,
        found: Segmentation,
        model: Segmenter,
        seed: int,
        findings: Mapping[str, Finding] | None = None,
    ) -> None:
        self._maps = Maps(inputs.images, found, inputs.edits, inputs.edits_digest)
        self.findings = dict(findings or {})
        self._sources = [*(Path(image.name) for image in inputs.images), *inputs.mask_files]
        self.classes, self.affine = model.classes, self._maps.grid.header.get_best_affine()
        self._inputs, self._made_by = inputs, provenance(model, seed)
        self._finds_pathology = model.pathology is not None

    @cached_property
    def summary(self) -> dict[str, Any]:
        # Its quality checks run on the host. So in a batch they wait for the thread that writes.
        inputs, found = self._inputs, self._maps.found
        tissues = summarise(inputs, found, self.classes, finds_pathology=self._finds_pathology)
        summary = with_findings(tissues | self._made_by, self.findings)
        errors = standard_errors(summary, inputs.images[0].volume.spacing_mm)
        return summary | {STANDARD_ERRORS: errors}

    @property
    def volumes_ml(self) -> dict[str, float]:
        return self.summary["volumes_ml"]

    @property
    def warnings(self) -> list[str]:
        return self.summary["warnings"]

    @property
    def source(self) -> Path:
        """The first image's file."""
        return self._sources[0]

    @cached_property
    def labels(self) -> Tensor:
        """(X, Y, Z) uint8, with 0 for the background."""
        return self._maps.placed(self._maps.boxed_labels)

    @cached_property
    def mask(self) -> Tensor:
        """(X, Y, Z) true in the brain with its CSF."""
        return self.labels > 0

    @cached_property
    def posteriors(self) -> Tensor:
        """(K, X, Y, Z) each class's probability."""
        return torch.stack(
            [self._maps.placed(each) for each in self._maps.found.estimate.posterior]
        )

    @cached_property
    def fractions(self) -> Tensor:
        """(K, X, Y, Z) the partial volume fractions."""
        return torch.stack([self._maps.placed(each) for each in self._maps.found.fractions])

    @cached_property
    def bias(self) -> Tensor:
        """(C, X, Y, Z) each channel's bias field. Its edge values continue outside the box."""
        return torch.stack([self._maps.bias(channel) for channel in range(len(self._maps.images))])

    @cached_property
    def corrected(self) -> Tensor:
        """(C, X, Y, Z) each channel divided by its bias field."""
        return torch.stack(
            [self._maps.corrected(channel) for channel in range(len(self._maps.images))]
        )

    @cached_property
    def images(self) -> dict[str, Tensor]:
        """The measures' maps by their files' names, such as `structures`.

        A map in another space keeps its own grid. `findings` has it with its affine.
        """
        volumes = {n: v for finding in self.findings.values() for n, v in finding.images.items()}
        placed = {name: self._maps.in_file_grid(volume) for name, volume in volumes.items()}
        return {n: volumes[n].data.squeeze(0) if v is None else v for n, v in placed.items()}

    def save(
        self,
        folder: str | Path,
        *,
        report: bool = True,
        overwrite: bool = False,
        images: bool = True,
        discard_edits: bool = False,
    ) -> None:
        """Write the result's files into `folder`: all of them, or none.

        Without `images` only `summary.json` is written, and the page if `report` asks for it.
        A folder whose edits this result does not follow is only overwritten with `discard_edits`.
        """
        write_result(
            Path(folder),
            self._maps,
            self.summary,
            self.findings,
            self._sources,
            report=report,
            overwrite=overwrite,
            images=images,
            discard_edits=discard_edits,
        )
