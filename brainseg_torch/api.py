"""`segment` and `longitudinal`: from images to results."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from brainseg_torch.core.devices import find_device
from brainseg_torch.core.errors import InputError, SettingsError, is_out_of_memory, too_large
from brainseg_torch.core.precision import full_precision, repeatable_float32
from brainseg_torch.core.tissues import TISSUES
from brainseg_torch.io.arrays import as_images, as_mask
from brainseg_torch.io.edits import Edits, read_edits
from brainseg_torch.io.inputs import Inputs, read_inputs
from brainseg_torch.io.subjects import Timing, name_scans
from brainseg_torch.io.summaries import read_summary
from brainseg_torch.io.visits.order import order_images
from brainseg_torch.measures.atlases import AnyAtlas, open_atlases
from brainseg_torch.measures.contract import Head
from brainseg_torch.measures.edits import (
    check_numbering,
    painted_in_box,
    with_edited_outline,
    with_edited_tissues,
)
from brainseg_torch.measures.registry import resolve_measures, run_measures
from brainseg_torch.models.files import load_model
from brainseg_torch.models.reorientation import preprocess_reoriented
from brainseg_torch.models.segmenter import Prepared, Segmenter
from brainseg_torch.results.longitudinal import CHANGE, LongitudinalResult
from brainseg_torch.results.result import Result


@contextmanager
def _repeatable(seed: int) -> Iterator[None]:
    """Seed the sampling methods without disturbing the caller, and keep CUDA from using TF32."""
    with torch.no_grad(), torch.random.fork_rng(devices=[]), repeatable_float32(), full_precision():
        torch.default_generator.manual_seed(seed)
        yield


@contextmanager
def _about(inputs: Inputs, device: torch.device) -> Iterator[None]:
    """Put the first image's name in front of any input error, or lack of memory, within."""
    name = inputs.images[0].name
    try:
        yield
    except SettingsError:
        raise
    except InputError as error:
        raise InputError(f"{name} {error}") from None
    except Exception as error:
        if not is_out_of_memory(error):
            raise
        on_host = isinstance(error, MemoryError) or "CPUAllocator" in str(error)
        raise too_large(name, "cpu" if on_host else str(device)) from None


def _prepared(inputs: Inputs, model: Segmenter) -> tuple[Inputs, Prepared]:
    inputs, prepared = preprocess_reoriented(inputs, model)
    return inputs, with_edited_outline(inputs, model, prepared)


def _labelled(inputs: Inputs, model: Segmenter, prepared: Prepared) -> Head:
    painted = painted_in_box(inputs, model, prepared)
    found = with_edited_tissues(model.label(prepared), painted)
    if not found.estimate.mask.any() or not found.fractions.sum().isfinite():
        raise InputError("has no tissue that the model could fit.")
    volumes = [image.volume.to(model.device) for image in inputs.images]
    return Head(
        model, volumes, found, found.prepared.lesion, grid=inputs.images[0].grid, edits=painted
    )


def find_tissues(inputs: Inputs, model: Segmenter) -> Head:
    """Segment a head to train a measure on. The header's orientation is trusted."""
    with _about(inputs, model.device), _repeatable(0):
        inputs, prepared = _prepared(replace(inputs, may_turn=False), model)
        return _labelled(inputs, model, prepared)


def checked(result: Result, inputs: Inputs) -> Result:
    """Run its quality checks, which may refuse the image. Any thread may, for one on the host."""
    with _about(inputs, torch.device("cpu")), torch.no_grad(), full_precision():
        _ = result.summary
    return result


def unchecked_result(
    inputs: Inputs,
    model: Segmenter,
    seed: int,
    measures: Sequence[str] = (),
    atlases: Sequence[AnyAtlas] = (),
) -> Result:
    """`segment_inputs` for a batch, in which another thread has the result `checked`."""
    with _about(inputs, model.device), _repeatable(seed):
        inputs, prepared = _prepared(inputs, model)
        head = run_measures(_labelled(inputs, model, prepared), measures, atlases)
        return Result(inputs, head.segmentation, model, seed, head.findings)


def segment_inputs(
    inputs: Inputs,
    model: Segmenter,
    seed: int,
    measures: Sequence[str] = (),
    atlases: Sequence[AnyAtlas] = (),
) -> Result:
    """Segment images that have been read."""
    return checked(unchecked_result(inputs, model, seed, measures, atlases), inputs)


def segment_visits(
    visits: Sequence[Inputs],
    model: Segmenter,
    seed: int,
    measures: Sequence[str] = (),
    atlases: Sequence[AnyAtlas] = (),
    timings: Sequence[Timing | None] = (),
) -> LongitudinalResult:
    """Segment one person's visits together, and measure each later one against the first."""
    from brainseg_torch.measures.change import changes
    from brainseg_torch.measures.change import visits as joint

    if len(visits) < 2:
        raise SettingsError(
            f"Measuring change needs two visits or more, and {len(visits)} was given."
        )
    if model.classes != TISSUES:
        raise SettingsError(f"Change is measured in {', '.join(TISSUES)}, which the model lacks.")
    reoriented, preprocessed, heads = [], [], []
    with _repeatable(seed):
        for inputs in visits:
            with _about(inputs, model.device):
                inputs, prepared = _prepared(inputs, model)
            reoriented.append(inputs)
            preprocessed.append(joint.Visit.of(prepared, inputs.images[0].volume))
        age = next((each.age_years for each in timings if each and each.age_years), None)
        flows = [joint.register_visits(preprocessed[0], later, age) for later in preprocessed[1:]]
        for inputs, prepared in zip(
            reoriented, joint.with_common_prior(preprocessed, flows), strict=True
        ):
            with _about(inputs, model.device):
                head = _labelled(inputs, model, model.fit_initial(prepared))
                heads.append(run_measures(head, measures, atlases))
        first, *later = heads
        measured = [changes.measure_change(f, first, h) for f, h in zip(flows, later, strict=True)]
        results = []
        for inputs, head, change in zip(reoriented, heads, [None, *measured], strict=True):
            findings = dict(head.findings) | ({} if change is None else {CHANGE: change})
            result = Result(inputs, head.segmentation, model, seed, findings)
            results.append(checked(result, inputs))
    return LongitudinalResult(results, timings)


def _loaded(
    model: Segmenter | str | Path | None,
    method: str | None,
    config: str | Path | Mapping[str, Any] | None,
    device: str | torch.device | None,
) -> Segmenter:
    if not isinstance(model, Segmenter):
        model, device = load_model(model, method=method, config=config), device or "auto"
    elif method is not None or config is not None:
        raise SettingsError("The model is already loaded. Give method and config to load_model.")
    return model if device is None else model.to(find_device(device))


def _channels(images: Any) -> Sequence[Any]:
    return images if isinstance(images, Sequence) and not isinstance(images, str) else [images]


def _edits_in(folders: Sequence[Path], model: Segmenter) -> list[Edits]:
    if not any(map(read_summary, folders)):
        raise InputError(f"{folders[0]} holds no result whose edits could be followed.")
    for edits in (found := list(map(read_edits, folders))):
        check_numbering(edits, model)
    return found


def segment(
    images: Any,
    *,
    affine: Any = None,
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
    edits: str | Path | None = None,
) -> Result:
    """Segment one head.

    Args:
        images: A path, a nibabel image or a torchio image, or a list of them as channels. Or a
            tensor (C, X, Y, Z) or (X, Y, Z).
        affine: (4, 4) from a tensor's indices to millimetres in RAS. It goes with any tensor
            among `images`, `mask` and `lesion`.
        mask: A brain mask, in place of brain extraction.
        lesion: A lesion mask. Its voxels are left out of every estimate.
        model: What `load_model` returns, or a model file. The default is the bundled model.
        method, config: As for `load_model`, unless `model` is already loaded.
        device: By default a loaded model stays where it is, and any other goes to a GPU if
            there is one.
        seed: The random seed, for the methods that sample voxels.
        measure: Measures to add to the tissue volumes, such as `["structures"]`, or `"all"`.
        atlas: A label map, or probability maps, in MNI space, which implies the measure `mni`.
            Or a surface atlas, which implies `cortex`: `"desikan"`, or the path of an
            `lh.NAME.annot` on fsaverage. Or a list of them.
        series: Chooses the first image within a DICOM study, by number or description.
        edits: The folder of a result of this scan. The edits of its maps are followed.

    Raises:
        InputError: With the file and the cause.
    """
    model = _loaded(model, method, config, device)
    atlases = open_atlases([] if atlas is None else _channels(atlas))
    measures = resolve_measures(measure, model, atlases)
    masks = as_mask(mask, affine), as_mask(lesion, affine)
    inputs = read_inputs(as_images(_channels(images), affine), *masks, series=series)
    if edits is not None:
        inputs = inputs.with_edits(_edits_in([Path(edits)], model)[0])
    return segment_inputs(inputs, model, seed, measures, atlases)


def longitudinal(
    visits: Sequence[Any],
    *,
    model: Segmenter | str | Path | None = None,
    method: str | None = None,
    config: str | Path | Mapping[str, Any] | None = None,
    device: str | torch.device | None = None,
    seed: int = 0,
    measure: str | Sequence[str] = (),
    times: Sequence[Any] | None = None,
    edits: str | Path | None = None,
) -> LongitudinalResult:
    """Segment one person's visits together, and measure how each differs from the first.

    Args:
        visits: Earliest first, unless their times are known. Each is an image, or a list of
            channels, as for `segment`.
        model, method, config, device, seed, measure: As for `segment`.
        times: Each visit's date, or its time in years, such as an age. They set the order and give
            yearly rates. Under the age of 18, a growing skull is change. By default they
            come from DICOM's tags or BIDS's tables.
        edits: The folder that holds the visits' results. The edits of their maps are followed.

    Raises:
        InputError: With the file and the cause.
    """
    model = _loaded(model, method, config, device)
    measures = resolve_measures(measure, model)
    given = [_channels(visit) for visit in _channels(visits)]
    read = [read_inputs(channels) for channels in given]
    timed = order_images([channels[0] for channels in given], times)
    ordered, timings = [read[number] for number, _ in timed], [timing for _, timing in timed]
    if edits is not None:
        names = name_scans([Path(inputs.images[0].name) for inputs in ordered])
        found = _edits_in([Path(edits, name) for name in names], model)
        ordered = list(map(Inputs.with_edits, ordered, found))
    return segment_visits(ordered, model, seed, measures, timings=timings)
