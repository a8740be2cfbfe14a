"""Self-training: the model labels a head's best scan, as the target for its degraded ones."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor, nn

from brainseg_torch.core.anatomy import LEFT, as_tissue_prior, rows_of
from brainseg_torch.core.filters import Spacing, gaussian_blur, resize
from brainseg_torch.core.morphology import Box, dilate, erode
from brainseg_torch.core.nested import merged
from brainseg_torch.core.scan import most_probable
from brainseg_torch.core.tissues import FOREGROUND, GM, WM, merge_prior_classes
from brainseg_torch.core.volume import Volume, transform
from brainseg_torch.io.images import read_image
from brainseg_torch.measures.contract import Head
from brainseg_torch.measures.structures.fractions import STRAYS, proportional_fractions
from brainseg_torch.measures.structures.second_pass import refined_anatomy
from brainseg_torch.models.files import build_model, method_settings
from brainseg_torch.models.segmenter import Segmentation, Segmenter
from brainseg_torch.preprocess.channels import align_channel
from brainseg_torch.preprocess.intensity import standardise
from brainseg_torch.preprocess.prior_network import Prediction, PriorNetwork
from brainseg_torch.recipes.references import CSF, MARGIN, PLEXUS
from brainseg_torch.simulation.brains import GUESTS
from brainseg_torch.simulation.labelled_heads import LabelledHead, encode_labels

FINE_MM = 1.5  # In larger voxels the intensities add nothing to the prior.
PRIOR_WEIGHT, PRIOR_FRACTION = 3.0, 0.7  # For the teacher, which has no learned weight yet.


@dataclass(frozen=True)
class Person:
    """A T1 to label, other contrasts of the same head, and an expert's lesions on the T1's grid."""

    t1: Path
    others: Sequence[Path] = ()
    lesions: Path | None = None


class Mirrored(nn.Module):
    """The mean of a network's predictions for a scan and for its mirror image."""

    def __init__(self, network: PriorNetwork) -> None:
        super().__init__()
        self.network = network
        self.voxel_mm: Spacing = (1, 1, 1)

    def forward(self, image: Volume, brain: Volume, voxel_mm: Spacing | None = None) -> Prediction:
        plain = self.network(image, brain, self.voxel_mm)
        if voxel_mm is not None:  # The second pass mirrors by itself.
            return plain
        brain = brain.onto(image.resampled(4))
        flipped = (each.with_data(each.data.flip(1)) for each in (image, brain))
        other = self.network(*flipped, self.voxel_mm).over(image)
        plain, anatomy = plain.over(image), other.anatomy.data.flip(1)
        anatomy[LEFT] *= -1
        return Prediction(
            plain.fractions.with_data((plain.fractions.data + other.fractions.data.flip(1)) / 2),
            plain.anatomy.with_data((plain.anatomy.data + anatomy) / 2),
        )


def teacher_from(first: Segmenter, network: PriorNetwork) -> Segmenter:
    changes = {"strong_bias": None, "method": {"local_weight": None, "prior_weight": PRIOR_WEIGHT}}
    model = build_model(merged(method_settings("dmc-em"), changes))
    model.extractor, model.atlas = first.extractor, first.atlas
    model.prior_network = Mirrored(network)  # type: ignore[assignment]
    return model.to(first.device)


def _standardised(path: Path, device: torch.device) -> Volume:
    image = read_image(path).volume.to(device)
    return image.with_data(standardise(image.data[0])[None])


def _grey_and_white(
    found: Segmentation, others: Sequence[Tensor], *, is_fine: bool, white_from_em: float
) -> Tensor:
    """Their fractions (2, X, Y, Z), given what the network predicts from any `others`."""
    assert found.prepared.scan.prior_fractions is not None
    solid, mask = found.prepared.scan.prior_fractions[-2:], found.estimate.mask
    if others or not is_fine:
        return torch.stack([solid, *others]).mean(0)
    solid = solid.lerp(found.fractions[GM:], (1 - PRIOR_FRACTION) * mask)
    white = solid[1].lerp(found.fractions[WM], white_from_em * mask).minimum(solid.sum(0))
    return torch.stack([solid.sum(0) - white, white])


def _fractions(solid: Tensor, anatomy: Tensor, outline: Tensor) -> Tensor:
    """Of the background, CSF, GM and WM (4, X, Y, Z), each from its most reliable source."""
    # Around the nuclei the second pass separates GM from WM.
    _, _, grey, white = merge_prior_classes(as_tissue_prior(anatomy))
    near = (6 * gaussian_blur(anatomy[rows_of("deep_gm")].sum(0), (1, 1, 1))).tanh()
    near, grey = resize(torch.stack([near, grey / (grey + white + 1e-6)]), solid.shape[1:])
    solid = solid.lerp(solid.sum(0) * torch.stack([grey, 1 - grey]), near) * dilate(outline)
    inside = gaussian_blur(outline.to(solid), (0.6,) * 3).maximum(solid.sum(0))
    return torch.cat([torch.stack([1 - inside, inside - solid.sum(0)]), solid])


def _numbers(anatomy: Tensor, fractions: Tensor) -> Tensor:
    """FreeSurfer's, as the simulator knows them."""
    numbers = proportional_fractions(anatomy).numbers(most_probable(fractions)).long().cpu()
    for given, wanted in (
        (PLEXUS, GUESTS["plexus"][1][0]),
        (STRAYS["hypointensity"].numbers, GUESTS["wm_lesion"][1][0]),
        (STRAYS["vessel"].numbers, CSF),
    ):
        numbers[torch.isin(numbers, torch.tensor(given))] = wanted
    return numbers


def _aligned(teacher: Segmenter, head: Head, other: Volume, grid: Volume) -> Tensor:
    """Another contrast on a grid of the T1's world. It is NaN where it does not reach."""
    prepared = head.segmentation.prepared
    first = head.images[0].crop(prepared.box)
    tissue_prior = first.with_data(prepared.scan.tissue_prior)
    matrix = align_channel(teacher.extractor, first, prepared.brain, tissue_prior, other).matrix
    points = transform(matrix, grid.points_mm())
    signal = other.with_data((~erode(other.data[0] <= 0, 2))[None].to(other.data))
    seen = signal.sample(points, mode="nearest", pad="zeros")[0] > 0
    return other.sample(points)[0].masked_fill(~seen, torch.nan)


def _predicted(teacher: Segmenter, head: Head, scan: Volume) -> Tensor:
    """The network's GM and WM (2, X, Y, Z) in the brain's box, from an aligned scan."""
    assert teacher.prior_network is not None
    brain = head.corrected.with_data(head.segmentation.prepared.brain[None].to(scan.data))
    return teacher.prior_network(scan, brain).fractions.onto(brain).data[-2:]


@torch.no_grad()
def model_labelled(
    teacher: Segmenter, person: Person, *, white_from_em: float = 0, all_contrasts: bool = False
) -> LabelledHead:
    """A person's scans with the teacher's labels, at 1 mm.

    `white_from_em` moves the white border from the network's towards EM's, which follows thin
    gyri better. With `all_contrasts`, each scan with fine voxels has a say, and not the T1 alone.
    """
    acquired = _standardised(person.t1, teacher.device)
    teacher.prior_network.voxel_mm = acquired.spacing_mm  # type: ignore[union-attr]
    image = acquired.resampled(1)
    found = teacher([image])
    head, box = Head(teacher, [image], found, found.prepared.lesion), found.prepared.box
    anatomy = refined_anatomy(head, teacher.prior_network)  # type: ignore[arg-type]
    # The first model's brain extractor has seen more skulls, so it gives the mask.
    outline = teacher.extractor.extract(image)[0][box]
    x, y, z = (
        slice(max(part.start - extra, 0), min(part.stop + extra, size))
        for part, extra, size in zip(box, MARGIN, image.shape, strict=True)
    )
    grid, others = image.crop((x, y, z)), [_standardised(p, teacher.device) for p in person.others]
    aligned = [_aligned(teacher, head, other, grid) for other in others]
    voters = [
        _predicted(teacher, head, grid.with_data(scan[None].nan_to_num()))
        for scan, other in zip(aligned, others, strict=True)
        if all_contrasts and max(other.spacing_mm) < FINE_MM
    ]
    is_fine = max(acquired.spacing_mm) < FINE_MM
    solid = _grey_and_white(found, voters, is_fine=is_fine, white_from_em=white_from_em)
    fractions = _fractions(solid, anatomy, outline)
    numbers, fractions = _numbers(anatomy, fractions), fractions.cpu()
    if person.lesions is not None:
        lesions = read_image(person.lesions).volume.data[0][box] > 0
        numbers[lesions] = GUESTS["wm_lesion"][1][0]
        fractions[:, lesions] = torch.tensor([[0.0], [0], [0], [1]])

    def widened(values: Tensor, wide: Box = (x, y, z)) -> Tensor:
        whole = values.new_zeros(*values.shape[:-3], *image.shape)
        whole[..., *box] = values
        return whole[..., *wide]

    packed = widened((255 * fractions[FOREGROUND]).round().byte()).int()
    packed = torch.cat([(255 - packed.sum(0, keepdim=True)).clamp_min(0), packed]).byte()
    return LabelledHead(
        encode_labels(widened(numbers), meninges=False),
        [scan.cpu() for scan in (grid.data[0], *aligned)],
        [each.spacing_mm for each in (acquired, *others)],
        packed.movedim(0, 3).contiguous(),
    )
