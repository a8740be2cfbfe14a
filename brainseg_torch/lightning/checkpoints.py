"""Checkpoints that survive a kill, and a clean stop on a scheduler's SIGTERM."""

import io
import multiprocessing
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import Checkpoint
from pytorch_lightning.plugins import TorchCheckpointIO

from brainseg_torch.io.atomic import replace_file


class Terminated(SystemExit):
    """Training got SIGTERM. Lightning's own exit has the status 0, which reads as success."""

    code: int

    def __init__(self) -> None:
        super().__init__(128 + signal.SIGTERM)


class WholeFiles(TorchCheckpointIO):
    """Writes checkpoints atomically, and loads them without running code."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, *_: Any, **__: Any) -> None:
        torch.save(checkpoint, content := io.BytesIO())
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        replace_file(Path(path), content.getvalue())

    def load_checkpoint(self, path: Any, *_: Any, **__: Any) -> dict[str, Any]:
        return torch.load(path, "cpu", weights_only=True)


class LastCheckpoint(Checkpoint):
    """Saves between epochs, and after the step in which SIGTERM came.

    Lightning's `ModelCheckpoint` waits for optimiser steps, which tree training never takes.
    """

    def __init__(self, path: Path, seconds: float) -> None:
        self.path, self.seconds, self.saved = path, seconds, time.monotonic()
        self.terminated = False

    def _listen(self) -> Any:
        """Note SIGTERM, and pass it on to the processes that this one started for training."""

        def note(*_: Any) -> None:
            self.terminated = True
            for child in set(multiprocessing.active_children()) - older:
                child.terminate()

        older = set(multiprocessing.active_children())
        if threading.current_thread() is threading.main_thread():
            return signal.signal(signal.SIGTERM, note)
        return None

    @contextmanager
    def listening(self) -> Iterator[None]:
        """Around a fit: whatever way SIGTERM ends it, raise `Terminated`."""
        before = self._listen()
        try:
            yield
        except torch.multiprocessing.ProcessExitedException as error:
            self.terminated |= error.exit_code == Terminated().code
            raise
        finally:
            if before is not None:
                signal.signal(signal.SIGTERM, before)
            if self.terminated:
                raise Terminated from None

    def on_train_start(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        self._listen()  # In place of Lightning's handler, which would exit without saving.

    def on_train_batch_end(self, trainer: pl.Trainer, *_: Any, **__: Any) -> None:
        # After the last batch, the epoch's end saves, once it has validated.
        if not trainer.is_last_batch:
            self._save(trainer, due=False)

    def on_train_epoch_end(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        is_last = trainer.current_epoch + 1 == trainer.max_epochs
        self._save(trainer, due=is_last or time.monotonic() - self.saved >= self.seconds)

    def _save(self, trainer: pl.Trainer, *, due: bool) -> None:
        stop, due = (
            trainer.strategy.reduce_boolean_decision(each, all=False)
            for each in (self.terminated, due)
        )
        if stop or due:
            trainer.save_checkpoint(self.path, weights_only=False)
            self.saved = time.monotonic()
        if stop:
            raise Terminated
