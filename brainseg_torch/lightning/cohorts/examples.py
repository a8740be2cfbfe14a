"""Preprocessed, labelled scans. They are kept on disk, so memory does not grow with the cohort."""

import json
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import safetensors.torch
import torch
from torch import Tensor
from torch.utils.data import Dataset

from brainseg_torch.core.filters import resize
from brainseg_torch.core.scan import OPTIONAL_MAPS, Scan, most_probable, one_hot
from brainseg_torch.io.atomic import replace_file
from brainseg_torch.lightning.trees.histograms import Samples, bin_edges, to_bins
from brainseg_torch.models.segmenter import Segmenter
from brainseg_torch.nn.priors.learned import TreePrior

LEAST_DRAWN = 0.3  # A voxel of a prior's grid is learned from if this much of it was drawn.
_FIELDS = (
    "image",
    "mask",
    "tissue_prior",
    "atlas",
    "position",
    "log_bias",
    "levels",
    *OPTIONAL_MAPS,
)


@dataclass(frozen=True)
class Example:
    """A scan and its labels (X, Y, Z), with 0 for the background, and `UNKNOWN`.

    `name` is unique in a cohort.
    """

    scan: Scan
    labels: Tensor
    name: str = ""

    def to(self, like: Tensor) -> "Example":
        """On the device of a float tensor, and with its precision."""
        maps = {name: values.to(like) for name, values in self._maps().items()}
        scan = replace(self.scan, **maps | {"mask": self.scan.mask.to(like.device)})  # type: ignore[arg-type]
        return Example(scan, self.labels.to(like.device), self.name)

    def _maps(self) -> dict[str, Tensor]:
        return {
            name: vars(self.scan)[name] for name in _FIELDS if vars(self.scan)[name] is not None
        }

    def one_hot(self) -> Tensor:
        return one_hot(self.labels, len(self.scan.atlas)).float()

    def save(self, path: Path) -> None:
        tensors = self._maps() | {"labels": self.labels}
        tensors = {name: tensor.cpu().contiguous() for name, tensor in tensors.items()}
        spacing = {"spacing_mm": json.dumps(self.scan.spacing_mm)}
        replace_file(path, safetensors.torch.save(tensors, spacing))


def load_example(path: Path, device: torch.device | str = "cpu") -> Example:
    """Load an example.

    Its tensors are copied, so the file is not kept mapped and can be replaced.
    """
    with safetensors.safe_open(path, "pt") as file:
        spacing_mm = tuple(json.loads(file.metadata()["spacing_mm"]))
        maps = {name: file.get_tensor(name).to(device, copy=True) for name in file.keys()}  # noqa: SIM118
    labels = maps.pop("labels")
    return Example(Scan(spacing_mm=spacing_mm, **maps), labels, f"{path.parent.name}/{path.stem}")


class Examples(Dataset[Example]):
    """Saved examples. An index past the last starts again at the first."""

    def __init__(self, paths: Sequence[Path]) -> None:
        self.paths = paths

    def __len__(self) -> int:
        return len(self.paths)

    def __getitem__(self, index: int) -> Example:
        return load_example(self.paths[index % len(self)])


@torch.no_grad()
def normalised(model: Segmenter, path: Path) -> Example:
    """An example after the model's initial fit, on the model's device."""
    example = load_example(path, model.device)
    return Example(model.normalise(example.scan), example.labels, example.name)


@torch.no_grad()
def feature_tables(
    model: Segmenter, prior: TreePrior, paths: Iterable[Path], each: int, seed: int
) -> Iterator[tuple[Tensor, Tensor]]:
    """Per example, the features (F, n) and labels (n,) of up to `each` random voxels."""
    rng = torch.Generator().manual_seed(seed)
    for path in paths:
        example = normalised(model, path)
        region = prior.region(example.scan)
        fractions = resize(example.one_hot(), region.shape)
        voxels = (region & (fractions.sum(0) > LEAST_DRAWN)).flatten().nonzero()[:, 0]
        voxels = voxels[torch.randperm(len(voxels), generator=rng)[:each].sort().values]
        # A coarse voxel draws its label from its class fractions, so that the leaves learn
        # fractions.
        fractions = fractions.flatten(1)[:, voxels].cpu()
        labels = most_probable(fractions / torch.empty_like(fractions).exponential_(generator=rng))
        yield prior.read(example.scan, voxels).table().cpu(), labels.long()


def binned(tables: Iterator[tuple[Tensor, Tensor]], lookahead: int) -> Samples:
    """Bin tables as they come. The thresholds come from the first few."""
    first: Sequence[tuple[Tensor, Tensor]] = [
        t for _, t in zip(range(lookahead), tables, strict=False)
    ]
    edges = bin_edges(torch.cat([table[:, :: table.shape[1] // 5000 + 1] for table, _ in first], 1))
    parts = [(to_bins(table, edges), labels) for table, labels in first]
    del first
    parts += [(to_bins(table, edges), labels) for table, labels in tables]
    bins, labels = zip(*parts, strict=True)
    return Samples(torch.cat(bins, 1), torch.cat(labels), edges)
