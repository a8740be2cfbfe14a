"""Training, under your own Lightning `Trainer` or under `brainseg train`."""

from typing import Any

from brainseg_torch.core.lazy import load_name

_HOMES = {
    "CohortDataModule": "lightning.data",
    "SegmenterModule": "lightning.module",
    "FineTuningModule": "lightning.fine_tuning",
    "SyntheticHeads": "lightning.synthetic",
    "grow_trees": "lightning.trees.tensors",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    return load_name(__name__, _HOMES, name)
