"""The whole model as a layer of a network."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from brainseg_torch.core.errors import InputError, SettingsError
from brainseg_torch.core.morphology import Box
from brainseg_torch.core.orientation import Orientation
from brainseg_torch.core.precision import full_precision, without_shortcuts
from brainseg_torch.core.volume import Volume
from brainseg_torch.measures.contract import Head
from brainseg_torch.models.batches import about_head, segment_batch, views_of
from brainseg_torch.models.files import load_model
from brainseg_torch.models.segmenter import Segmentation, Segmenter
from brainseg_torch.nn.batches import checked_batch, checked_masks
from brainseg_torch.nn.inferers import PaddedBatch
from brainseg_torch.nn.priors.trees import softened
from brainseg_torch.preprocess.intensity import standardised
from brainseg_torch.transforms.structure_maps import NAMES, structure_maps


class TissueMaps(NamedTuple):
    """What `Tissues` returns, on its input's grid.

    Attributes:
        posteriors: (B, K, X, Y, Z) each class's probability. They sum to `mask`.
        fractions: (B, K, X, Y, Z) the partial volume fractions. They sum to `mask`.
        bias: (B, C, X, Y, Z) each channel's bias field.
        corrected: (B, C, X, Y, Z) the images divided by it.
        mask: (B, 1, X, Y, Z) true in the brain with its CSF.
    """

    posteriors: Tensor
    fractions: Tensor
    bias: Tensor
    corrected: Tensor
    mask: Tensor


class StructureMaps(NamedTuple):
    """`TissueMaps`, and the fractions (B, S, X, Y, Z) of the structures."""

    posteriors: Tensor
    fractions: Tensor
    bias: Tensor
    corrected: Tensor
    mask: Tensor
    structures: Tensor


class _Head(NamedTuple):
    """One head as it was given, and its channels and mask with their axes turned to RAS."""

    given: Volume
    turn: Orientation
    channels: list[Volume]
    mask: Tensor | None

    @classmethod
    def checked(cls, head: Volume, mask: Tensor | None) -> "_Head":
        if min(head.shape) < 2:
            raise InputError(f"has the shape {tuple(head.data.shape)}, which is no volume.")
        if count := int((~head.data.isfinite()).sum()):
            raise InputError(f"holds {count} value(s) that are NaN or infinite.")
        if mask is not None and not mask.any():
            raise InputError("has an empty mask.")
        turn = Orientation.of(head)
        channels = [Volume(channel[None], turn.affine) for channel in turn.to_ras(head.data)]
        return cls(head, turn, channels, None if mask is None else turn.to_ras(mask))

    def maps(self, found: Segmentation, *more: Tensor) -> list[Tensor]:
        """Those of `TissueMaps`, and `more` from the brain's box, on the grid that was given."""
        grid, box, estimate = self.channels[0], found.prepared.box, found.estimate
        posteriors, fractions, *rest = (
            _placed(values, box, grid.shape, self.turn)
            for values in (estimate.posterior, found.fractions, estimate.mask[None], *more)
        )
        bias = self.turn.restored(grid.crop(box).with_data(found.log_bias.exp()).onto(grid).data)
        return [posteriors, fractions, bias, self.given.data / bias, *rest]


def _checked_affines(affine: Any, batch: int) -> Tensor:
    try:
        affines = torch.as_tensor(affine).detach().cpu().double()
    except (TypeError, ValueError, RuntimeError):
        raise InputError(f"`affine` must be a matrix, and is {affine!r}.") from None
    if affines.shape not in ((4, 4), (batch, 4, 4)):
        raise InputError(
            f"`affine` must have the shape (4, 4) or ({batch}, 4, 4), and has "
            f"{tuple(affines.shape)}."
        )
    for each in affines.view(-1, 4, 4):
        directions = each[:3, :3] / each[:3, :3].norm(dim=0)
        is_affine = each.isfinite().all() and each[3].round(decimals=5).tolist() == [0, 0, 0, 1]
        if not (is_affine and directions.det().abs() > 0.3):
            raise InputError(
                "`affine` must be finite, span three dimensions and end in the row [0, 0, 0, 1], "
                f"and is {each.tolist()}."
            )
    return affines.expand(batch, 4, 4)


def _placed(values: Tensor, box: Box, shape: torch.Size, turn: Orientation) -> Tensor:
    """A box among zeros, on the input's axes. It is turned first, while it is small."""
    edges = {}
    for axis, own, part, size in zip((-3, -2, -1), turn.axes, box, shape, strict=True):
        edges[own] = (part.start, size - part.stop)[:: -1 if axis in turn.flipped else 1]
    return functional.pad(turn.restored(values), [*edges[-1], *edges[-2], *edges[-3]])


class Tissues(nn.Module):
    """Segments a batch of heads, with gradients to the images and to the model's parameters.

    The prior network runs once for the batch, and EM once for each head. It computes in its
    parameters' dtype, also under autocast. Brain extraction is not differentiable: give a `mask`
    to keep it fixed.

    Args:
        model: What `load_model` returns. It is shared, not copied. The default is the bundled one.
        temperature: How soft the tests in the prior's trees are, as a fraction of each feature's
            range. At 0 they are hard, as in `segment`, and no gradient passes through them.
        structures: Give the output a last field, `structures`: the fractions (B, S, X, Y, Z) of
            `structure_names`. The network then runs a second time, on the deep brain.

    Attributes:
        structure_names: As in `structures.tsv`, such as `Left-Hippocampus`.
    """

    structure_names: tuple[str, ...] = NAMES

    def __init__(
        self, model: Segmenter | None = None, *, temperature: float = 0.02, structures: bool = False
    ) -> None:
        super().__init__()
        if not isinstance(model, Segmenter | None):
            raise SettingsError(f"`model` must be what load_model returns, and is {model!r}.")
        if not 0 <= temperature <= 1:
            raise SettingsError(f"`temperature` must be from 0 to 1, and is {temperature!r}.")
        self.model = load_model() if model is None else model
        self.temperature, self.structures = temperature, structures

    def forward(
        self, images: Tensor, affine: Any, mask: Tensor | None = None
    ) -> TissueMaps | StructureMaps:
        """Segment each head.

        Args:
            images: (B, C, X, Y, Z) in any orientation and unit. The channels must be aligned.
            affine: (4, 4) or (B, 4, 4), from voxels to right-anterior-superior millimetres.
            mask: (B, 1, X, Y, Z) the brain, in place of brain extraction.
        """
        heads = self._heads(images, affine, mask)
        channels, masks = [head.channels for head in heads], [head.mask for head in heads]
        with full_precision(), without_shortcuts(), softened(self.model, self.temperature):
            found, more = segment_batch(self.model, channels, masks), []
            if self.structures:
                pairs = zip(channels, found, strict=True)
                measured = [Head(self.model, own, s, s.prepared.lesion) for own, s in pairs]
                more.append(structure_maps(measured))
            maps = [head.maps(*own) for head, *own in zip(heads, found, *more, strict=True)]
        kind = StructureMaps if self.structures else TissueMaps
        if len(maps) == 1:  # Stacking would copy every map.
            return kind(*(each[None].contiguous() for each in maps[0]))
        return kind(*map(torch.stack, zip(*maps, strict=True)))

    def network_inputs(
        self, images: Tensor, affine: Any, mask: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """What the `PriorNetwork` reads of the first channels, given the arguments of `forward`.

        Returns:
            Inputs (B, 16, X, Y, Z) on cells of 2 mm around each brain, whose axes point right,
                anterior and superior; and the affines (B, 4, 4) of those cells.
        """
        if self.model.prior_network is None:
            raise SettingsError("The model is older than the prior network, and has none.")
        heads = self._heads(images, affine, mask)
        with full_precision():
            firsts = [standardised(head.channels[0]) for head in heads]
            views = views_of(self.model, firsts, [head.mask for head in heads])[0]
            inputs = [view.inputs(self.model.prior_network.unet.unit) for view in views]
        batch = PaddedBatch([each.data for each in inputs]).data.contiguous()
        return batch, torch.stack([each.affine for each in inputs])

    def _heads(self, images: Tensor, affine: Any, mask: Tensor | None) -> list[_Head]:
        images, own = checked_batch("images", images), self.model.atlas.template
        if images.device != own.device:
            raise InputError(f"`images` is on {images.device}, and the layer on {own.device}.")
        masks = [None] * len(images) if mask is None else checked_masks(mask, images)
        images, heads = images.as_subclass(Tensor).to(own.dtype), []
        given = zip(images, _checked_affines(affine, len(images)), masks, strict=True)
        for number, (image, matrix, brain) in enumerate(given):
            with about_head(number):
                heads.append(_Head.checked(Volume(image, matrix), brain))
        return heads
