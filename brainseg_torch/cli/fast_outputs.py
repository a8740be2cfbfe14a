"""Run a segmentation for `brainseg-fast`, and write it under FAST's names."""

import tempfile
from argparse import Namespace
from dataclasses import replace
from itertools import combinations
from pathlib import Path

import nibabel as nib
import torch
from torch import Tensor

from brainseg_torch.api import segment_inputs
from brainseg_torch.cli.fast_model import fast_model
from brainseg_torch.cli.fast_priors import nearest_intensities, read_priors
from brainseg_torch.cli.process import say
from brainseg_torch.core.devices import find_device
from brainseg_torch.core.errors import InputError
from brainseg_torch.core.morphology import bounding_box
from brainseg_torch.core.scan import most_probable
from brainseg_torch.core.threads import use_threads
from brainseg_torch.core.tissues import TISSUES
from brainseg_torch.io.atomic import write_durably
from brainseg_torch.io.images import Grid
from brainseg_torch.io.inputs import Inputs, read_inputs
from brainseg_torch.io.subjects import without_extensions
from brainseg_torch.models.preparation import MARGIN_MM
from brainseg_torch.nn.spatial.mrf import add_messages
from brainseg_torch.results.result import Result

MIXED_ABOVE = 0.1  # A voxel counts as mixed from this fraction of a second class, before the MRF.


def mixel_types(fractions: Tensor, weight: float = 0.0) -> Tensor:
    """FAST's `mixeltype`: pure classes are numbered from 0, and then each pair of classes.

    `weight` is that of the MRF, which favours equal types in neighbouring voxels.
    """
    types = torch.zeros_like(fractions[0], dtype=torch.int32)
    box = bounding_box(fractions.sum(0) > 0)
    fractions = fractions[(..., *box)]
    pairs = [a + b - MIXED_ABOVE for a, b in combinations(fractions, 2)]
    own = logits = torch.stack([*fractions, *pairs]) / MIXED_ABOVE
    inside = fractions.sum(0) > 0
    for _ in range(2):
        logits = add_messages(own, logits.softmax(0) * inside, [own.new_tensor(weight)] * 3)
    types[box] = most_probable(logits).int() * inside
    return types


def _outputs(result: Result, arguments: Namespace) -> dict[str, Tensor]:
    sums = (result.posteriors * result.corrected[0]).sum((1, 2, 3))
    order = (sums / result.posteriors.sum((1, 2, 3))).argsort(descending=arguments.type == 2)
    posteriors, fractions = result.posteriors[order], result.fractions[order]
    labels = (most_probable(posteriors).int() + 1) * result.mask
    images = {"seg": labels}
    if not arguments.nopve:
        images |= {f"pve_{number}": each for number, each in enumerate(fractions)}
        images["pveseg"] = (most_probable(fractions).int() + 1) * result.mask
        images["mixeltype"] = mixel_types(fractions, arguments.mixel)
    if arguments.segments:
        images |= {f"seg_{number}": (labels == number + 1).int() for number in range(len(order))}
    if arguments.probabilities:
        images |= {f"prob_{number}": each for number, each in enumerate(posteriors)}
    for channel in range(arguments.channels):
        number = f"_{channel + 1}" if arguments.channels > 1 else ""
        if arguments.bias:
            images[f"bias{number}"] = result.bias[channel]
        if arguments.restore:
            images[f"restore{number}"] = result.corrected[channel]
    return images


def _write(grid: Grid, voxels: Tensor, path: Path) -> None:
    content = grid.encode(voxels, compress=path.name.endswith(".nii.gz"))
    if path.name.endswith((".img", ".img.gz")):
        image = nib.Nifti2Image if isinstance(grid.header, nib.Nifti2Header) else nib.Nifti1Image
        nib.save(nib.Nifti1Pair.from_image(image.from_bytes(content)), path)
    else:
        write_durably(path, content)


def _on_first_grid(inputs: Inputs) -> Tensor:
    first, *others = (image.volume for image in inputs.images)
    moved = [
        other.data if other.same_grid(first) else other.sample(first.points_mm(), pad="zeros")
        for other in others
    ]
    return torch.cat([first.data, *moved])


def _segment(inputs: Inputs, arguments: Namespace) -> tuple[Result, dict[str, Tensor]]:
    """The result, and the priors as FAST writes them."""
    first, channels = inputs.images[0], _on_first_grid(inputs)
    mask = (channels > 0).all(0)
    if not mask.any():
        raise InputError(f"{first.name} has no voxel that is above 0 in every image.")
    has_priors = bool(arguments.matrix or arguments.priors)
    uses_priors = has_priors and arguments.classes == len(TISSUES)
    model, method = fast_model(arguments, keeps_priors=uses_priors and arguments.Prior)
    start, maps = None, {}
    if has_priors:
        priors = read_priors(first, arguments.matrix, arguments.priors, model.atlas.template).data
        maps = {
            f"{n}_stdspace": first.grid.to_file(p) for n, p in zip(TISSUES, priors, strict=True)
        }
        if not uses_priors:
            say("warning: The priors describe three classes, so they were not used.")
        elif (priors.sum(0)[mask] > 0).float().mean() < 0.5:
            source = arguments.matrix or arguments.priors[0]
            raise InputError(f"{source} places the priors beside the brain in {first.name}.")
        else:
            start = priors / priors.sum(0).clamp_min(1e-6)
    if arguments.manualseg and not method.keeps_start:
        start = nearest_intensities(arguments.manualseg, channels.flip(0), arguments.classes)
        method.is_start_sorted = True
    model.to(device := find_device("auto"))
    if start is not None:
        box = bounding_box(mask, tuple(round(MARGIN_MM / mm) for mm in first.volume.spacing_mm))
        method.start = start[(..., *box)].to(device)
    inputs = replace(inputs, mask=mask, may_turn=start is None)
    return segment_inputs(inputs, model, seed=0), maps


def run(arguments: Namespace, extension: str) -> int:
    base = Path(arguments.out or arguments.images[-1])
    base = base.with_name(without_extensions(base.name))
    if not base.parent.is_dir():
        raise InputError(f"The folder {base.parent} does not exist.")
    use_threads()
    inputs = read_inputs(arguments.images[::-1])  # FAST's first channel is the last file.
    first, (result, priors) = inputs.images[0], _segment(inputs, arguments)
    with torch.no_grad(), tempfile.TemporaryDirectory(dir=base.parent, prefix=".partial-") as work:
        for suffix, voxels in (_outputs(result, arguments) | priors).items():
            _write(first.grid, voxels, Path(work, f"{base.name}_{suffix}{extension}"))
        moves = {path: base.with_name(path.name) for path in sorted(Path(work).iterdir())}
        for source in (*arguments.images, *arguments.priors):
            if source.resolve() in [target.resolve() for target in moves.values()]:
                raise InputError(f"An output would replace the input {source}. Choose another -o.")
        for path, target in moves.items():
            path.replace(target)
            if arguments.verbose:
                print(f"Wrote {target}")
    if arguments.verbose:
        print(", ".join(f"{name} {ml:.0f} ml" for name, ml in result.volumes_ml.items()))
    for warning in result.warnings:
        say(f"warning: {first.name}: {warning}")
    return 0
