"""A user's edits as certain evidence: for the mask, for the tissues, and for the measures' maps."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import torch
from torch import Tensor

from brainseg_torch.core.anatomy import PARTS
from brainseg_torch.core.errors import InputError
from brainseg_torch.core.scan import most_probable, one_hot
from brainseg_torch.core.tissues import GM
from brainseg_torch.io.edits import DISCARD, UNTOUCHED, Edits
from brainseg_torch.io.inputs import Inputs
from brainseg_torch.measures.contract import Head
from brainseg_torch.measures.cortex.regions import LEFT_BASE
from brainseg_torch.measures.structures.fractions import ALL_PARTS, MEMBERS
from brainseg_torch.models.segmenter import Prepared, Segmentation, Segmenter
from brainseg_torch.preprocess.pathology import Pathology

# By each map's name, the user's values (X, Y, Z) or `UNTOUCHED`. Structures that have a lab's own
# numbers go by the name `protocol`.
Painted = Mapping[str, Tensor]


def check_numbering(edits: Edits, model: Segmenter) -> None:
    """Refuse edits whose numbers mean something else to this model."""
    differs = {
        "labels": edits.classes != model.classes,
        "structures": edits.has_protocol != (model.protocol is not None),
    }
    for name in filter(differs.get, edits.maps if edits.classes else ()):
        raise InputError(
            f"{edits.folder / name}.nii.gz was edited in other labels than this model's. "
            f"Choose another output folder, or {DISCARD}."
        )


def _painted(inputs: Inputs, model: Segmenter) -> dict[str, Tensor]:
    names = {} if model.protocol is None else {"structures": "protocol"}
    grid = inputs.images[0].grid
    return {names.get(n, n): grid.from_file(v).to(model.device) for n, v in inputs.edits.items()}


def painted_in_box(inputs: Inputs, model: Segmenter, prepared: Prepared) -> Painted:
    return {name: values[prepared.box] for name, values in _painted(inputs, model).items()}


def _any(masks: Iterable[Tensor], like: Tensor) -> Tensor:
    return torch.stack([torch.zeros_like(like, dtype=torch.bool), *masks]).any(0)


def erased(painted: Painted, like: Tensor) -> Tensor:
    """(X, Y, Z) what the user has taken out of the brain."""
    return _any((painted[name] == 0 for name in ("mask", "labels") if name in painted), like)


def _added(painted: Painted, like: Tensor) -> Tensor:
    return _any((values > 0 for values in painted.values()), like)


def as_structures(numbers: Tensor) -> Tensor:
    """With the cortex of each side in place of its regions."""
    for side, cortex in enumerate(PARTS["cortex"].numbers, 1):
        numbers = numbers.masked_fill(numbers // LEFT_BASE == side, cortex)
    return numbers


def is_painted_as(structures: Tensor, keys: Iterable[str]) -> Tensor:
    numbers = [number for key in keys for number in ALL_PARTS[key].numbers]
    return torch.isin(structures, structures.new_tensor(numbers))


def certain_labels(painted: Painted, like: Tensor) -> Tensor:
    """(X, Y, Z) the labels that were painted, or that a painted structure implies, and else 0."""
    labels = painted.get("labels", torch.zeros_like(like, dtype=torch.int32)).clamp_min(0)
    if (structures := painted.get("structures")) is not None:
        for label, keys in enumerate(MEMBERS, 1):
            labels.masked_fill_(is_painted_as(structures, keys), label)
        labels.masked_fill_(structures > LEFT_BASE, GM + 1)
    return labels


def _without(pathology: Pathology | None, healthy: Tensor) -> Pathology | None:
    if pathology is None:
        return None
    numbers = pathology.numbers.masked_fill(healthy, 0)
    left = numbers[numbers > 0].unique()
    renumbered = (numbers[..., None] >= left).sum(-1).to(numbers.dtype)
    kinds = [pathology.kinds[number - 1] for number in left.tolist()]
    return Pathology(renumbered, kinds) if kinds else None


def with_edited_outline(inputs: Inputs, model: Segmenter, prepared: Prepared) -> Prepared:
    """With the user's additions to the brain and to the lesion, and without what was erased."""
    if not (whole := _painted(inputs, model)):
        return prepared
    mask = torch.zeros_like(next(iter(whole.values())), dtype=torch.bool)
    added = _added(whole, mask)
    if added[prepared.box].sum() < added.sum():  # The prior has not seen that part of the brain.
        mask[prepared.box] = prepared.brain
        images = [image.volume.to(model.device) for image in inputs.images]
        drawn = None if inputs.lesion is None else inputs.lesion.to(model.device)
        prepared = model.preprocess(images, (mask | added) & ~erased(whole, mask), drawn)
    painted, brain = painted_in_box(inputs, model, prepared), prepared.brain
    added, extracted = _added(painted, brain), prepared.extracted
    brain = (brain | added) & ~erased(painted, brain)
    labels = certain_labels(painted, brain)
    is_lesion = labels == len(model.classes) + 1
    is_known = (_added({n: v for n, v in painted.items() if n != "mask"}, brain)) & ~is_lesion
    lesion = (prepared.lesion | is_lesion) & brain & ~is_known
    if not (brain & ~lesion).any():
        raise InputError(
            f"has no tissue left after the edits of its result. Mend them, or {DISCARD}."
        )
    return replace(
        prepared,
        scan=replace(prepared.scan, mask=brain & ~lesion),
        brain=brain,
        lesion=lesion,
        extracted=None if extracted is None else (extracted | added) & brain,
        pathology=_without(prepared.pathology, is_known | ~brain),
    )


def _nearest_labels(labels: Tensor) -> Tensor:
    from scipy.ndimage import distance_transform_edt

    nearest = distance_transform_edt(labels.cpu() == 0, return_distances=False, return_indices=True)
    return labels[*torch.from_numpy(nearest).to(labels.device)]


def with_edited_tissues(found: Segmentation, painted: Painted) -> Segmentation:
    """Where the method contradicts the user, a voxel becomes pure tissue of the user's label."""
    if not painted:
        return found
    estimate, allowed = found.estimate, found.prepared.scan.mask
    ours = (most_probable(estimate.posterior) + 1) * estimate.mask
    labels = certain_labels(painted, ours) * allowed
    # A method that draws its own outline may have left out what was added to the mask.
    if (is_left_out := _added(painted, ours) & allowed & (labels == 0) & (ours == 0)).any():
        labels = labels.where(~is_left_out, _nearest_labels(ours))
    differs = (labels > 0) & (labels != ours)
    pure = one_hot(labels - 1, len(found.fractions)).to(found.fractions)
    posterior = pure.where(differs, estimate.posterior)
    estimate = replace(estimate, posterior=posterior, mask=estimate.mask | differs)
    return replace(found, estimate=estimate, fractions=pure.where(differs, found.fractions))


def edited_reference(head: Head) -> Head:
    """`head.reference`, whose tissues may have been labelled anew."""
    if (reference := head.reference) is head or not head.edits:
        return reference
    return replace(reference, segmentation=with_edited_tissues(reference.segmentation, head.edits))


def edited_lesions(head: Head, lesions: Tensor) -> Tensor:
    """The lesions (X, Y, Z) as they were painted. A voxel that was painted as tissue is none."""
    if not head.edits:
        return lesions
    lesions = lesions & (certain_labels(head.edits, lesions) == 0)
    if (painted := head.edits.get("lesions")) is not None:
        lesions = lesions.where(painted == UNTOUCHED, painted > 0) & (head.labels > 0)
    return lesions


def edited_structures(
    head: Head, numbers: Tensor, painted: Tensor | None
) -> tuple[Tensor, dict[int, float]]:
    """The map with what was `painted`, and by each number the millilitres that it has gained."""
    if painted is None:
        return numbers, {}
    is_painted, gains = painted != UNTOUCHED, dict[int, float]()
    for sign, values in ((1, painted[is_painted]), (-1, numbers[is_painted])):
        for number, count in torch.stack(values.long().unique(return_counts=True)).T.tolist():
            gains[number] = gains.get(number, 0) + sign * count * head.voxel_ml
    return painted.to(numbers.dtype).where(is_painted, numbers), gains


def painted_structures(head: Head) -> Tensor | None:
    painted = head.edits.get("structures")
    return None if painted is None else as_structures(painted)
