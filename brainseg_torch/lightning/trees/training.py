"""The Lightning module that grows an ensemble, one tree per epoch."""

from dataclasses import replace

import pytorch_lightning as pl
import torch
from torch import Tensor, distributed

from brainseg_torch.core.filters import in_chunks
from brainseg_torch.core.scan import most_probable
from brainseg_torch.evaluation.overlap import confusion_matrix, dice
from brainseg_torch.lightning.trees.growers import class_count, grow_tree
from brainseg_torch.lightning.trees.histograms import Samples
from brainseg_torch.nn.features.boxes import table_reader
from brainseg_torch.nn.priors.trees import BoostedStumps, Forest, Trees


def sum_over_processes(values: Tensor) -> Tensor:
    if distributed.is_initialized():
        values = values.contiguous()
        distributed.all_reduce(values)
    return values


class TreeTraining(pl.LightningModule):
    """Each process makes histograms of its own voxels, and all grow one tree from their sum.

    `validation` is a table of features (F, N) with its labels.
    """

    grown: Tensor

    def __init__(
        self, trees: Trees, samples: Samples, seed: int, validation: tuple[Tensor, Tensor] | None
    ) -> None:
        super().__init__()
        self.trees, self.samples, self.seed, self.validation = trees, samples, seed, validation
        self.automatic_optimization = False
        self.register_buffer("grown", torch.zeros((), dtype=torch.long))

    def configure_optimizers(self) -> None:
        """There is no optimiser: trees are grown from histograms."""

    @torch.no_grad()
    def on_train_start(self) -> None:
        mine = self.samples.shard(self.global_rank, self.trainer.world_size, self.device)
        self.mine = replace(mine, total=sum_over_processes)
        self.scores = torch.zeros(class_count(self.trees), len(mine.labels), device=self.device)
        if self.grown:
            self._replay(int(self.grown))

    @torch.no_grad()
    def training_step(self, batch: Tensor) -> None:
        tree, trees = int(self.grown), self.trees
        if tree == trees.leaves.shape[1]:
            return
        grow_tree(trees, tree, self.mine, self.seed, self.scores)
        self.grown += 1
        last = tree + 1 == trees.leaves.shape[1]
        if last or tree % 10 == 9 or isinstance(trees, Forest):
            self._log_dice("train_dice", self.scores, self.mine.labels)
            if self.validation is not None:
                table, labels = (part.to(self.device) for part in self.validation)
                self._log_dice("val_dice", trees(table_reader(table)), labels)

    def _log_dice(self, name: str, scores: Tensor, labels: Tensor) -> None:
        counts = sum_over_processes(confusion_matrix(most_probable(scores), labels, len(scores)))
        self.log(name, dice(counts)[1:].nanmean().float(), prog_bar=True)

    def _replay(self, done: int) -> None:
        """Recompute the scores of a checkpoint's trees.

        A bin's upper edge stands for its values.
        """
        edges = torch.nn.functional.pad(self.mine.edges, (0, 1), value=1e8)

        def walk(bins: Tensor) -> Tensor:
            return self.trees.walk(table_reader(edges.gather(1, bins.long())), slice(done))

        output = in_chunks(walk, self.mine.bins, size=1 << 13)
        if isinstance(self.trees, BoostedStumps):
            self.scores[:done] = output[0]
            return
        for step in output.unbind(1):  # In the order of growing, so that the rounding is the same.
            self.scores += step.exp() if isinstance(self.trees, Forest) else step
