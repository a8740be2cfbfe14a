"""Reorient a head whose header contradicts its anatomy, and then segment it."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

from brainseg_torch.core.errors import InputError, SettingsError
from brainseg_torch.io.images import Grid, Image
from brainseg_torch.io.inputs import Inputs
from brainseg_torch.models.segmenter import Prepared, Segmentation, Segmenter
from brainseg_torch.preprocess.atlas import Alignment
from brainseg_torch.preprocess.orientation import LEAST_FIT, Turn, find_turn, orientation_fit

T = TypeVar("T")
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


def _reoriented(inputs: Inputs, model: Segmenter) -> Inputs | None:
    search = partial(
        find_turn,
        extractor=model.extractor,
        align=partial(model.atlas, registration=model.registration),
    )
    first, *others = inputs.images
    if (turn := search(first.volume.to(model.device))) is None:
        return None
    images = [_turned(first, turn)]
    for other in others:  # Another file may share the fault or not.
        is_twin = other.volume.same_grid(first.volume)
        images.append(
            _turned(other, turn if is_twin else search(other.volume.to(model.device)) or Turn())
        )
    mask, lesion = (None if m is None else turn.of_voxels(m) for m in (inputs.mask, inputs.lesion))
    warnings = [*inputs.warnings, _warning(first.name, turn)]
    return replace(inputs, images=images, mask=mask, lesion=lesion, warnings=warnings)


def _on_device(inputs: Inputs, model: Segmenter) -> tuple[Any, ...]:
    masks = (None if m is None else m.to(model.device) for m in (inputs.mask, inputs.lesion))
    return [image.volume.to(model.device) for image in inputs.images], *masks


def _with_reorientation(
    inputs: Inputs, model: Segmenter, run: Callable[..., T], alignment: Callable[[T], Alignment]
) -> tuple[Inputs, T]:
    """Run as the header says. Only if that fails, or the atlas fits poorly, try orientations."""
    try:
        found = run(*_on_device(inputs, model))
    except InputError as error:
        may_turn = inputs.may_turn and not isinstance(error, SettingsError)
        if not may_turn or (turned := _reoriented(inputs, model)) is None:
            raise
        return turned, run(*_on_device(turned, model))
    is_poor = inputs.may_turn and orientation_fit(alignment(found)) < LEAST_FIT
    if is_poor and (turned := _reoriented(inputs, model)) is not None:
        return turned, run(*_on_device(turned, model))
    return inputs, found


def segment_reoriented(inputs: Inputs, model: Segmenter) -> tuple[Inputs, Segmentation]:
    """The inputs as they were segmented, and their segmentation."""
    return _with_reorientation(inputs, model, model, lambda found: found.prepared.alignment)


def preprocess_reoriented(inputs: Inputs, model: Segmenter) -> tuple[Inputs, Prepared]:
    """`segment_reoriented`, up to the initial fit."""
    return _with_reorientation(inputs, model, model.preprocess, lambda prepared: prepared.alignment)
