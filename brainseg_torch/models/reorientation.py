"""Reorient a head whose header contradicts its anatomy."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

from brainseg_torch.core.errors import InputError, SettingsError
from brainseg_torch.core.volume import Volume
from brainseg_torch.io.images import Grid, Image
from brainseg_torch.io.inputs import Inputs
from brainseg_torch.models.segmenter import Prepared, Segmenter
from brainseg_torch.preprocess.intensity import standardised
from brainseg_torch.preprocess.orientation import (
    LEAST_FIT,
    LEAST_GAIN,
    Turn,
    likeliest_turn,
    orientation_fit,
)

DIRECTIONS = ("left-right", "front-back", "up-down")


def _turned(image: Image, turn: Turn) -> Image:
    """The image with its axes reordered and flipped. Results are still written on its own grid."""
    grid = image.grid
    flipped = [n for n, old in enumerate(turn.axes) if (old in grid.flipped) != (n in turn.flipped)]
    grid = Grid(grid.header, tuple(grid.axes[old] for old in turn.axes), tuple(flipped))
    return replace(image, volume=turn(image.volume), grid=grid)


def _warning(name: str, turn: Turn) -> str:
    faults = [f"{DIRECTIONS[axis]} flipped" for axis in turn.flipped]
    faults = ["axes swapped", *faults] if turn.axes != (0, 1, 2) else faults
    return (
        f"{name} records an orientation that its anatomy contradicts ({', '.join(faults)}). It was "
        "segmented as the anatomy lies, and written on its own grid. Left and right are unknown."
    )


def _own_turn(image: Volume, model: Segmenter) -> Turn:
    """That of a further channel, whose file may share the first one's fault or not."""
    try:
        tissue_prior = model.predict_channel(standardised(image))[0]
    except InputError:
        tissue_prior = None
    return likeliest_turn(image, model.localiser, tissue_prior, model.align) or Turn()


def _reoriented(inputs: Inputs, model: Segmenter, prepared: Prepared | None) -> Inputs | None:
    first, *others = inputs.images
    scan = first.volume.to(model.device)
    prior = None if prepared is None else scan.crop(prepared.box).with_data(prepared.initial_prior)
    if (turn := likeliest_turn(scan, model.localiser, prior, model.align)) is None:
        return None
    images = [_turned(first, turn)]
    for other in others:
        is_twin = other.volume.same_grid(first.volume)
        own = turn if is_twin else _own_turn(other.volume.to(model.device), model)
        images.append(_turned(other, own))
    mask, lesion = (None if m is None else turn.of_voxels(m) for m in (inputs.mask, inputs.lesion))
    warnings = [*inputs.warnings, _warning(first.name, turn)]
    return replace(inputs, images=images, mask=mask, lesion=lesion, warnings=warnings)


def _on_device(inputs: Inputs, model: Segmenter) -> tuple[Any, ...]:
    masks = (None if m is None else m.to(model.device) for m in (inputs.mask, inputs.lesion))
    return [image.volume.to(model.device) for image in inputs.images], *masks


def preprocess_reoriented(inputs: Inputs, model: Segmenter) -> tuple[Inputs, Prepared]:
    """The inputs as their anatomy lies, up to the initial fit.

    The header is believed unless the atlas then fits poorly, and clearly better in another
    orientation. Only such a scan meets the network a second time.
    """
    prepared, fit, failure = None, 0.0, None
    try:
        prepared = model.preprocess(*_on_device(inputs, model))
        fit = orientation_fit(prepared.alignment) if inputs.may_turn else 1.0
    except InputError as error:
        if not inputs.may_turn or isinstance(error, SettingsError):
            raise
        failure = error
    if fit < LEAST_FIT and (turned := _reoriented(inputs, model, prepared)) is not None:
        with suppress(InputError):
            again = model.preprocess(*_on_device(turned, model))
            if orientation_fit(again.alignment) > max(LEAST_FIT, fit + LEAST_GAIN):
                return turned, again
    if prepared is None:
        assert failure is not None
        raise failure
    return inputs, prepared
