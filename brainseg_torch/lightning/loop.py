"""One way to run Lightning for every kind of training."""

import logging
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.loggers import CSVLogger, TensorBoardLogger
from pytorch_lightning.plugins.environments import LightningEnvironment
from pytorch_lightning.strategies import DDPStrategy
from torch.utils.data import DataLoader, Dataset

from brainseg_torch.core.precision import has_bfloat16
from brainseg_torch.lightning.checkpoints import LastCheckpoint, WholeFiles

EPOCHS_PER_VALIDATION = 10


class _Counter:
    """A sampler whose indices keep rising across epochs and processes, also after resuming."""

    def __init__(self, module: pl.LightningModule, steps: int, batch: int) -> None:
        self.module, self.steps, self.batch = module, steps, batch

    def __len__(self) -> int:
        return self.steps * self.batch

    def __iter__(self) -> Iterator[int]:
        trainer = self.module.trainer
        first = (trainer.current_epoch * trainer.world_size + trainer.global_rank) * len(self)
        done = trainer.global_step % self.steps  # Above 0 if the last run stopped in this epoch.
        yield from range(first + done * self.batch, first + len(self))


class _Numbers(Dataset[int]):
    def __getitem__(self, index: int) -> int:
        return index


@dataclass(frozen=True)
class Loop:
    """Where a run keeps its logs and checkpoints, and what it runs on."""

    folder: Path
    accelerator: str = "cpu"
    devices: int | list[int] = 1
    logger: str = "csv"
    progress: bool = True
    checkpoint_seconds: float = 10
    batch_size: int | None = None
    workers: int = 0
    precision: str | int = "auto"

    def for_patches(self, batch: int, *, mixed: bool = True) -> dict[str, Any]:
        """The options of `fit` for a network, with its usual `batch` unless the user chose one.

        One that bears `mixed` precision gets bfloat16, where the device has instructions for it.
        """
        precision = self.precision
        if precision == "auto":
            is_quick = self.accelerator == "cpu" and has_bfloat16()
            is_quick |= self.accelerator == "cuda" and torch.cuda.is_bf16_supported(False)
            precision = "bf16-mixed" if mixed and is_quick else "32-true"
        return {"batch": self.batch_size or batch, "workers": self.workers, "precision": precision}

    def descend(
        self, name: str, module: pl.LightningModule, steps: int, per_epoch: int, **data: Any
    ) -> None:
        """`fit` for a number of steps, which is rounded up to whole epochs."""
        self.fit(name, module, epochs=-(-steps // per_epoch), steps=min(steps, per_epoch), **data)

    def fit(
        self,
        name: str,
        module: pl.LightningModule,
        *,
        epochs: int,
        steps: int = 1,
        data: Dataset[Any] | None = None,
        batch: int | None = 1,
        validation: Dataset[Any] | None = None,
        workers: int = 0,
        precision: Any = "32-true",
    ) -> None:
        """Train one stage of `epochs` times `steps`, from its checkpoint if there is one.

        Without `data`, each step's batch is its own serial number. A `batch` of None passes
        single items, as `validation` does. `workers` are processes that prepare the items.
        """
        for library in ("pytorch_lightning", "lightning_fabric"):
            logging.getLogger(library).setLevel(logging.WARNING)
        folder, device = self.folder / name, next(module.parameters()).device
        checkpoint = folder / "last.ckpt"
        logger = TensorBoardLogger if self.logger == "tensorboard" else CSVLogger
        several = isinstance(self.devices, int) and self.devices > 1
        spawn = DDPStrategy(start_method="spawn", find_unused_parameters=True)
        sampler = _Counter(module, steps, batch or 1)
        loader = DataLoader(
            data or _Numbers(),
            batch,
            sampler=sampler,
            num_workers=workers,
            persistent_workers=workers > 0,
            pin_memory=data is not None and self.accelerator == "cuda",
        )
        last = LastCheckpoint(checkpoint, self.checkpoint_seconds)
        # The validation interval divides the epochs, so that the last one is scored.
        divisors = (n for n in range(EPOCHS_PER_VALIDATION, epochs) if epochs % n == 0)
        with warnings.catch_warnings(), torch.enable_grad(), last.listening():
            warnings.filterwarnings("ignore", module="pytorch_lightning|lightning_fabric")
            pl.Trainer(
                accelerator=self.accelerator,
                devices=self.devices,
                precision=precision,
                strategy=spawn if several else "auto",
                # Otherwise Lightning would mistake the tasks of a SLURM job for processes of this
                # run.
                plugins=[LightningEnvironment(), WholeFiles()],
                max_epochs=epochs,
                logger=logger(folder, name="logs"),
                callbacks=[last],
                default_root_dir=folder,
                enable_progress_bar=self.progress,
                enable_model_summary=False,
                # That sampler pads, and would count some voxels twice.
                use_distributed_sampler=False,
                log_every_n_steps=1,
                num_sanity_val_steps=0,
                check_val_every_n_epoch=next(divisors, epochs),
            ).fit(
                module.train(),
                loader,
                DataLoader(validation, None) if validation else None,
                ckpt_path=checkpoint if checkpoint.exists() else None,
            )
        module.to(device).eval()
