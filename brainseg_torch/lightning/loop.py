"""One way to run Lightning for every kind of training."""

import logging
import time
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import Checkpoint
from pytorch_lightning.loggers import CSVLogger, TensorBoardLogger
from pytorch_lightning.strategies import DDPStrategy
from torch.utils.data import DataLoader, Dataset


class _LastEpoch(Checkpoint):
    """Saves between epochs. Lightning's own waits for optimiser steps, which trees never take."""

    def __init__(self, path: Path, seconds: float) -> None:
        self.path, self.seconds, self.saved = path, seconds, time.monotonic()

    def on_train_epoch_end(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        due = trainer.strategy.broadcast(time.monotonic() - self.saved >= self.seconds)
        if due or trainer.current_epoch + 1 == trainer.max_epochs:
            partial = self.path.with_suffix(".partial")
            trainer.save_checkpoint(partial, weights_only=False)
            if trainer.is_global_zero:
                partial.replace(self.path)
            self.saved = time.monotonic()


class _Counter:
    """A sampler that counts on across epochs and processes, also after resuming."""

    def __init__(self, module: pl.LightningModule, per_epoch: int) -> None:
        self.module, self.per_epoch = module, per_epoch

    def __len__(self) -> int:
        return self.per_epoch

    def __iter__(self) -> Iterator[int]:
        trainer = self.module.trainer
        first = (trainer.current_epoch * trainer.world_size + trainer.global_rank) * len(self)
        yield from range(first, first + len(self))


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
        batch: int = 1,
    ) -> None:
        """Train one stage of `epochs` times `steps`, from its checkpoint if there is one.

        Without `data`, each step's batch is its own serial number.
        """
        for library in ("pytorch_lightning", "lightning_fabric"):
            logging.getLogger(library).setLevel(logging.WARNING)
        folder, device = self.folder / name, next(module.parameters()).device
        checkpoint = folder / "last.ckpt"
        logger = TensorBoardLogger if self.logger == "tensorboard" else CSVLogger
        several = isinstance(self.devices, int) and self.devices > 1
        spawn = DDPStrategy(start_method="spawn", find_unused_parameters=True)
        loader = DataLoader(data or _Numbers(), batch, sampler=_Counter(module, steps * batch))
        with warnings.catch_warnings(), torch.enable_grad():
            warnings.filterwarnings("ignore", module="pytorch_lightning|lightning_fabric")
            pl.Trainer(
                accelerator=self.accelerator,
                devices=self.devices,
                strategy=spawn if several else "auto",
                max_epochs=epochs,
                logger=logger(folder, name="logs"),
                callbacks=[_LastEpoch(checkpoint, self.checkpoint_seconds)],
                default_root_dir=folder,
                enable_progress_bar=self.progress,
                enable_model_summary=False,
                use_distributed_sampler=False,  # Its padding would count some voxels twice.
                log_every_n_steps=1,
            ).fit(
                module.train(),
                loader,
                ckpt_path=checkpoint if checkpoint.exists() else None,
                weights_only=True,
            )
        module.to(device).eval()
