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
from brainseg_torch.models.files import load_model
from brainseg_torch.models.segmenter import Segmenter
from brainseg_torch.nn.batches import checked_batch, checked_masks
from brainseg_torch.nn.priors.trees import softened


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

    It computes in its parameters' dtype, also under autocast. Brain extraction is not
    differentiable: give a `mask` to keep it fixed.

    Args:
        model: What `load_model` returns. It is shared, not copied. The default is the bundled one.
        temperature: How soft the tests in the prior's trees are, as a fraction of each feature's
            range. At 0 they are hard, as in `segment`, and no gradient passes through them.
    """

    def __init__(self, model: Segmenter | None = None, *, temperature: float = 0.02) -> None:
        super().__init__()
        if not isinstance(model, Segmenter | None):
            raise SettingsError(f"`model` must be what load_model returns, and is {model!r}.")
        if not 0 <= temperature <= 1:
            raise SettingsError(f"`temperature` must be from 0 to 1, and is {temperature!r}.")
        self.model, self.temperature = load_model() if model is None else model, temperature

    def forward(self, images: Tensor, affine: Any, mask: Tensor | None = None) -> TissueMaps:
        """Segment each head.

        Args:
            images: (B, C, X, Y, Z) in any orientation and unit. The channels must be aligned.
            affine: (4, 4) or (B, 4, 4), from voxels to right-anterior-superior millimetres.
            mask: (B, 1, X, Y, Z) the brain, in place of brain extraction.
        """
        images, own = checked_batch("images", images), self.model.atlas.template
        if images.device != own.device:
            raise InputError(f"`images` is on {images.device}, and the layer on {own.device}.")
        masks = [None] * len(images) if mask is None else checked_masks(mask, images)
        images = images.as_subclass(Tensor).to(own.dtype)
        heads = zip(images, _checked_affines(affine, len(images)), masks, strict=True)
        found = []
        with full_precision(), without_shortcuts(), softened(self.model, self.temperature):
            for number, (image, matrix, brain) in enumerate(heads):
                try:
                    found.append(self._segment(Volume(image, matrix), brain))
                except SettingsError:
                    raise
                except InputError as error:
                    raise InputError(f"`images[{number}]` {error}") from None
        if len(found) == 1:  # Stacking would copy every map.
            return TissueMaps(*(each[None].contiguous() for each in found[0]))
        return TissueMaps(*map(torch.stack, zip(*found, strict=True)))

    def _segment(self, head: Volume, mask: Tensor | None) -> TissueMaps:
        if min(head.shape) < 2:
            raise InputError(f"has the shape {tuple(head.data.shape)}, which is no volume.")
        if count := int((~head.data.isfinite()).sum()):
            raise InputError(f"holds {count} value(s) that are NaN or infinite.")
        if mask is not None and not mask.any():
            raise InputError("has an empty mask.")
        turn = Orientation.of(head)
        channels = [Volume(channel[None], turn.affine) for channel in turn.to_ras(head.data)]
        found = self.model(channels, None if mask is None else turn.to_ras(mask), aligned=True)
        grid, box, estimate = channels[0], found.prepared.box, found.estimate
        posteriors, fractions, inside = (
            _placed(values, box, grid.shape, turn)
            for values in (estimate.posterior, found.fractions, estimate.mask[None])
        )
        bias = turn.restored(grid.crop(box).with_data(found.log_bias.exp()).onto(grid).data)
        return TissueMaps(posteriors, fractions, bias, head.data / bias, inside)
