"""Label real heads: the starting model says which tissues may be there, and their T1 how much."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor

from brainseg_torch.core.anatomy import as_tissue_prior, rows_of
from brainseg_torch.core.filters import gaussian_blur, resize
from brainseg_torch.core.morphology import bounding_box, dilate, erode
from brainseg_torch.core.scan import most_probable
from brainseg_torch.core.tissues import FOREGROUND, GM, WM, merge_prior_classes
from brainseg_torch.core.volume import Volume, transform
from brainseg_torch.io.images import read_image
from brainseg_torch.measures.contract import Head
from brainseg_torch.measures.structures.fractions import STRAYS, proportional_fractions
from brainseg_torch.models.segmenter import Segmenter
from brainseg_torch.nn.likelihoods.unmixing import unmix_scan
from brainseg_torch.nn.priors.maps import FractionPrior
from brainseg_torch.nn.priors.resolve import resolve_prior
from brainseg_torch.preprocess.channels import align_channel
from brainseg_torch.preprocess.intensity import standardised
from brainseg_torch.recipes.references import CSF, MARGIN, PLEXUS, skull_outline
from brainseg_torch.simulation.brains import GUESTS
from brainseg_torch.simulation.labelled_heads import LabelledHead, encode_labels

FINE_MM = 1.5


@dataclass(frozen=True)
class Person:
    """A T1 to label, other contrasts of the same head, and experts' masks on the T1's grid.

    A head with a `tumour` has all its contrasts on that grid.
    """

    t1: Path
    others: Sequence[Path] = ()
    lesions: Path | None = None
    tumour: Path | None = None


def _standardised(path: Path, device: torch.device) -> Volume:
    return standardised(read_image(path).volume.to(device))


def _grey_and_white(head: Head, fine: Tensor) -> Tensor:
    """Their fractions (2, ...) at 1 mm: the network's `fine` ones (3, ...), unmixed.

    WM is darker under the cortex than in the depth, and unmixing takes that for some GM. So at the
    white border it counts only half.
    """
    scan = head.segmentation.prepared.scan.corrected(head.segmentation.estimate.log_bias)
    prior = scan.on_grid(resolve_prior(scan, FractionPrior()(scan), unlabelled=False)[0])
    found = unmix_scan(scan, prior, prior.new_ones(1, 1, 1), None).where(scan.mask, prior)
    moved = fine * resize(found + 0.01, fine.shape[1:]) / resize(prior + 0.01, fine.shape[1:])
    moved = moved * fine.sum(0) / (moved.sum(0) + 1e-9)
    solid = moved[GM:].sum(0)
    white = ((moved[WM] + fine[WM]) / 2).minimum(solid)
    return torch.stack([solid - white, white])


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
    own = teacher.predict_channel(other)[0]
    matrix = align_channel(first, prepared.brain, tissue_prior, other, own).matrix
    points = transform(matrix, grid.points_mm())
    signal = other.with_data((~erode(other.data[0] <= 0, 2))[None].to(other.data))
    seen = signal.sample(points, mode="nearest", pad="zeros")[0] > 0
    return other.sample(points)[0].masked_fill(~seen, torch.nan)


@torch.no_grad()
def model_labelled(teacher: Segmenter, person: Person) -> LabelledHead:
    """A person's scans with the teacher's labels, at 1 mm."""
    acquired, device = _standardised(person.t1, teacher.device), teacher.device
    image = acquired.resampled(1)
    seen = image if max(acquired.spacing_mm) < FINE_MM else acquired
    tumour = None if person.tumour is None else read_image(person.tumour).volume.data[0].byte()
    found = teacher([seen], lesion=None if tumour is None else tumour.to(device) > 0)
    head = Head(teacher, [seen], found, found.prepared.lesion)
    outline = skull_outline(teacher, image)
    if tumour is not None:
        outline = image.data[0] > 0
    box = bounding_box(outline, MARGIN)
    grid = image.crop(box)
    assert found.prepared.scan.prior_fractions is not None

    def on_grid(values: Tensor) -> Tensor:
        return head.corrected.with_data(values).onto(grid).data

    solid = on_grid(_grey_and_white(head, found.prepared.scan.prior_fractions[FOREGROUND]))
    anatomy = head.corrected.with_data(
        teacher.refined_anatomy(found.prepared, head.corrected, head.excluded)
    )
    anatomy = anatomy.onto(grid.resampled(2))
    fractions = _fractions(solid, anatomy.data, outline[box])
    numbers, fractions = _numbers(anatomy.data, fractions), fractions.cpu()
    if person.lesions is not None:
        lesions = read_image(person.lesions).volume.data[0][box] > 0
        numbers[lesions] = GUESTS["wm_lesion"][1][0]
        fractions[:, lesions] = torch.tensor([[0.0], [0], [0], [1]])
    others = [_standardised(path, device) for path in person.others]
    aligned = [
        _aligned(teacher, head, other, grid) if tumour is None else other.data[0][box]
        for other in others
    ]
    packed = (255 * fractions[FOREGROUND]).round().int()
    packed = torch.cat([(255 - packed.sum(0, keepdim=True)).clamp_min(0), packed]).byte()
    return LabelledHead(
        encode_labels(numbers, meninges=False),
        [scan.cpu() for scan in (grid.data[0], *aligned)],
        [each.spacing_mm for each in (acquired, *others)],
        packed.movedim(0, 3).contiguous(),
        None if tumour is None else tumour[box],
    )
