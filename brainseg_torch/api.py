"""`segment`: from images to a result."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch

from brainseg_torch.core.devices import find_device
from brainseg_torch.core.errors import InputError, SettingsError
from brainseg_torch.core.precision import full_precision
from brainseg_torch.core.volume import Volume
from brainseg_torch.io.atlases import read_atlas
from brainseg_torch.io.inputs import Inputs, read_inputs
from brainseg_torch.measures.contract import Head
from brainseg_torch.measures.registry import resolve_measures, run_measures
from brainseg_torch.models.files import load_model
from brainseg_torch.models.segmenter import Segmenter
from brainseg_torch.models.upright import segment_upright
from brainseg_torch.results.result import Result


@contextmanager
def _repeatable(seed: int) -> Iterator[None]:
    """Seed the sampling methods without disturbing the caller, and keep CUDA from using TF32."""
    cudnn = torch.backends.cudnn.flags(enabled=True, deterministic=True, allow_tf32=False)
    with torch.no_grad(), torch.random.fork_rng(devices=[]), cudnn, full_precision():
        torch.default_generator.manual_seed(seed)
        yield


def segment_inputs(
    inputs: Inputs,
    model: Segmenter,
    seed: int,
    measures: Sequence[str] = (),
    atlas: Volume | None = None,
) -> Result:
    """Segment what has been read. Errors name the first image."""
    name, device = inputs.images[0].name, model.device
    try:
        with _repeatable(seed):
            inputs, found = segment_upright(inputs, model)
            volumes = [image.volume.to(device) for image in inputs.images]
            if not found.estimate.mask.any() or not found.fractions.sum().isfinite():
                raise InputError("has no tissue that the model could fit.")
            head = Head(model, volumes, found, found.prepared.lesion, atlas=atlas)
            head = run_measures(head, measures)
            return Result(inputs, head.segmentation, model, seed, head.findings)
    except SettingsError:
        raise
    except InputError as error:
        raise InputError(f"{name} {error}") from None
    except (torch.OutOfMemoryError, MemoryError):
        advice = "Use --device cpu." if device.type != "cpu" else "Run fewer jobs at once."
        raise InputError(f"{name} does not fit into the memory of {device}. {advice}") from None


def segment(
    images: Any,
    *,
    mask: Any = None,
    lesion: Any = None,
    model: Segmenter | str | Path | None = None,
    method: str | None = None,
    config: str | Path | Mapping[str, Any] | None = None,
    device: str | torch.device | None = None,
    seed: int = 0,
    measure: str | Sequence[str] = (),
    atlas: Any = None,
    series: str | int | None = None,
) -> Result:
    """Segment one head.

    Args:
        images: A path, a nibabel image or a torchio image, or a list of them as channels.
        mask: A brain mask, in place of brain extraction.
        lesion: Voxels to keep out of every estimate.
        model: What `load_model` returns, or a model file. The default is the bundled model.
        method, config: As for `load_model`, unless `model` is already loaded.
        device: By default a loaded model stays where it is, and any other goes to a GPU if
            there is one.
        seed: For the methods that sample.
        measure: What to add to the tissues, by name, such as `["structures"]`, or `"all"`.
        atlas: A label map in standard space, whose regions get their GM volumes. Implies `mni`.
        series: Chooses the first image within a DICOM study, by number or description.

    Raises:
        InputError: With the file and the cause.
    """
    if not isinstance(model, Segmenter):
        model, device = load_model(model, method=method, config=config), device or "auto"
    elif method is not None or config is not None:
        raise SettingsError("The model is already loaded. Give method and config to load_model.")
    if device is not None:
        model.to(find_device(device))
    channels = images if isinstance(images, Sequence) and not isinstance(images, str) else [images]
    measures = resolve_measures(measure, model.classes, has_atlas=atlas is not None)
    regions = None if atlas is None else read_atlas(atlas)
    inputs = read_inputs(channels, mask, lesion, series=series)
    return segment_inputs(inputs, model, seed, measures, regions)
