"""The `training` section of a recipe."""

from dataclasses import dataclass
from typing import Literal

from pydantic import NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt

Precision = Literal["auto", "32-true", "bf16-mixed", "16-mixed", "32", "bf16", "16", 32, 16]


@dataclass(frozen=True, kw_only=True)
class TrainingOptions:
    """The options of training. docs/training.md explains each."""

    seed: NonNegativeInt = 0
    voxels: PositiveInt = 600_000
    augmented_copies: NonNegativeInt = 0
    mirror: bool = False
    network_steps: PositiveInt | None = None
    fine_tune_steps: NonNegativeInt = 0
    class_weight_steps: NonNegativeInt = 200
    learning_rate: PositiveFloat = 0.003
    patch_mm: PositiveFloat = 64.0
    temperature: PositiveFloat = 0.01
    batch_size: PositiveInt | None = None
    workers: NonNegativeInt = 0
    precision: Precision = "auto"
    devices: PositiveInt = 1
    logger: Literal["csv", "tensorboard"] = "csv"
    checkpoint_seconds: NonNegativeFloat = 10.0

    def steps(self, usual: int = 1000) -> int:
        """Those for a network."""
        return self.network_steps or usual
