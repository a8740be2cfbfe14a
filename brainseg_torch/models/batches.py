"""The way of several scans at once, with one pass of the prior network for all of them."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor

from brainseg_torch.core.errors import InputError, SettingsError
from brainseg_torch.core.morphology import Box
from brainseg_torch.core.volume import Volume
from brainseg_torch.models.prepared import Segmentation
from brainseg_torch.models.segmenter import Segmenter
from brainseg_torch.preprocess.prediction import extract_brain, view_of
from brainseg_torch.preprocess.prior_network import View


@contextmanager
def about_head(number: int) -> Iterator[None]:
    try:
        yield
    except SettingsError:
        raise
    except InputError as error:
        raise InputError(f"`images[{number}]` {error}") from None


def views_of(
    model: Segmenter, images: Sequence[Volume], masks: Sequence[Tensor | None]
) -> tuple[list[View], list[Box]]:
    """`view_of` each standardised image."""
    found = []
    for number, (image, mask) in enumerate(zip(images, masks, strict=True)):
        with about_head(number):
            found.append(view_of(model.localiser, image, mask))
    return [view for view, _ in found], [box for _, box in found]


@torch.no_grad()
def _channel_priors(
    model: Segmenter, heads: Sequence[Sequence[Volume]]
) -> list[list[tuple[Volume, Volume]]]:
    """Per head, `predict_channel` of its further channels. Only pathology needs them."""
    priors: list[list[tuple[Volume, Volume]]] = [[] for _ in heads]
    for images in list(zip(*heads, strict=True))[1:] if model.pathology is not None else ():
        predictions = model.infer(views_of(model, images, [None] * len(heads))[0])
        for own, prediction in zip(priors, predictions, strict=True):
            own.append((prediction.tissue_prior, prediction.pathology))
    return priors


def segment_batch(
    model: Segmenter, heads: Sequence[Sequence[Volume]], masks: Sequence[Tensor | None]
) -> list[Segmentation]:
    """What the model gives for each head, whose channels must be aligned."""
    found = []
    if not model.takes_batches:
        for number, (images, mask) in enumerate(zip(heads, masks, strict=True)):
            with about_head(number):
                found.append(model(images, mask, aligned=True))
        return found
    with about_head(0):  # All have as many channels.
        heads = [model.standardised(images) for images in heads]
    views, boxes = views_of(model, [images[0] for images in heads], masks)
    each = zip(heads, masks, model.infer(views), _channel_priors(model, heads), strict=True)
    for number, (images, mask, prediction, priors) in enumerate(each):
        with about_head(number):
            brain, seen = mask, (views[number], boxes[number], prediction)
            brain = extract_brain(model.localiser, images[0], *seen) if brain is None else brain
            predicted, is_masked = (brain, prediction), mask is not None
            prepared = model.assemble(images, predicted, priors, is_masked, None, aligned=True)
            found.append(model.label(model.fit_initial(prepared)))
    return found
