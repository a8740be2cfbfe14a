"""White-matter lesions: find them, count them, and keep them out of the tissues."""

from dataclasses import dataclass, replace

from torch import Tensor, nn

from brainseg_torch.core.anatomy import LEFT, rows_of
from brainseg_torch.core.filters import pick, resize
from brainseg_torch.core.morphology import dilate, seeded_pieces
from brainseg_torch.core.tissues import WM
from brainseg_torch.core.volume import Volume
from brainseg_torch.measures.contract import Figure, Finding, Head, Row
from brainseg_torch.measures.edits import edited_lesions
from brainseg_torch.measures.lesions.counts import LOCATIONS, LesionCounts, count_lesions
from brainseg_torch.measures.lesions.evidence import by_white_matter, gather_evidence, tissue_levels
from brainseg_torch.measures.lesions.filling import filled
from brainseg_torch.models.files import default_model
from brainseg_torch.models.segmenter import Segmentation

OUTLINE, CORE = 0.5, 0.8  # A lesion's probability at its border, and somewhere within.
SMALLEST_ML = 0.008
THICK_MM = 2.0  # Thicker slices are read as they are, and thinner ones along all three axes.
NO_CONTRAST = (
    "Lesions were not looked for: that takes a FLAIR or a T1, and no scan looks like one. "
    "Add one with --with."
)
T1_ALONE = (
    "Without a FLAIR, only the lesions that are dark in T1 are found. They understate the load. "
    "Add a FLAIR with --with."
)
ONE_SIDED_ML, ONE_SIDED_RATIO = 4, 3
ONE_SIDED = (
    "The lesions lie mostly on one side ({:.0f} ml against {:.0f}), as a tumour or an infarct "
    "would. This measure is not for those: draw them and pass --lesion."
)


@dataclass(frozen=True)
class Contrasts:
    """Which channels are the FLAIR and the T1."""

    flair: int | None
    t1: int | None

    @property
    def shown(self) -> int | None:
        return self.t1 if self.flair is None else self.flair


@dataclass(frozen=True)
class Unfilled:
    """The corrected channel that shows the lesions. Later measures' heads have them filled."""

    image: Volume
    is_flair: bool


def find_contrasts(head: Head) -> Contrasts:
    levels = list(enumerate(tissue_levels(each, head.anatomy) for each in head.corrected.data))
    flair = next((channel for channel, level in levels if level.is_flair), None)
    return Contrasts(flair, next((channel for channel, level in levels if level.is_t1), None))


def evidence_of(head: Head, contrasts: Contrasts) -> tuple[Tensor, tuple[int, ...]]:
    """The detector's evidence in pixels of 1 mm, and the axes to slice it along."""
    grid = head.corrected
    thickest = max(range(3), key=grid.spacing_mm.__getitem__)
    axes = (thickest,) if grid.spacing_mm[thickest] > THICK_MM else (0, 1, 2)
    shape = [round(size * mm) for size, mm in zip(grid.shape, grid.spacing_mm, strict=True)]
    if len(axes) == 1:
        shape[thickest] = grid.shape[thickest]
    images = resize(grid.data, shape)
    brain = resize((head.segmentation.prepared.brain & ~head.excluded).to(images), shape)
    flair, t1 = (None if c is None else images[c] for c in (contrasts.flair, contrasts.t1))
    return gather_evidence(flair, t1, head.anatomy, brain), axes


def _holes_and_normal(head: Head, lesions: Tensor) -> tuple[Tensor, Tensor]:
    """The lesions with their rims, and the white matter that is clear of those."""
    white = resize(head.anatomy[rows_of("wm")].sum(0), lesions.shape)
    holes = lesions | (dilate(lesions) & (white > 0.6) & (head.labels > 0))
    return holes, (head.labels == WM + 1) & (white > 0.8) & ~dilate(holes)


def _without(head: Head, lesions: Tensor, holes: Tensor, normal: Tensor) -> Segmentation:
    """Segment the tissues again on lesion-filled images, so that no lesion's rim counts as GM."""
    prepared = head.segmentation.prepared
    image = filled(prepared.scan.image, holes, normal, prepared.scan.spacing_mm)
    prepared = head.model.update_prior(prepared, head.corrected.with_data(image))
    scan = replace(prepared.scan, mask=prepared.scan.mask & ~lesions)
    return head.model.label(
        head.model.fit_initial(replace(prepared, scan=scan, lesion=prepared.lesion | lesions))
    )


def _one_sided(head: Head, lesions: Tensor) -> list[str]:
    """Warn of a one-sided load, since quality control cannot see an infarct once it is filled."""
    left = resize(head.anatomy[LEFT].detach(), lesions.shape)[lesions]
    less, more = sorted(float(side.sum()) * head.voxel_ml for side in (left, 1 - left))
    is_odd = more > max(less + ONE_SIDED_ML, less * ONE_SIDED_RATIO)
    return [ONE_SIDED.format(more, less)] * is_odd


def _totals(voxels: Tensor, voxel_ml: float) -> Row:
    return {"volume_ml": round(float(voxels.sum()) * voxel_ml, 3), "count": len(voxels)}


def _figure(
    image: Volume, lesions: Tensor, counted: LesionCounts, totals: dict[str, Row]
) -> Figure:
    rows = [["Location", "Lesions", "ml"]]
    rows += [[name, f"{row['count']}", f"{row['volume_ml']:.2f}"] for name, row in totals.items()]
    caption = "The viewer lists them, largest first." if len(counted.voxels) else "None was found."
    overlay, centres = image.with_data(lesions[None].byte()), counted.centres.tolist()
    return Figure("Lesions", caption, image, overlay, {1: (255, 40, 160)}, (0, 1), centres, rows)


class Lesions(nn.Module):
    """Runs the model's own detector, or else the bundled one."""

    needs: tuple[str, ...] = ()

    def probability(self, head: Head, contrasts: Contrasts) -> Tensor:
        """(X, Y, Z) on the brain's box. Gradients reach the image and the detector."""
        evidence, axes = evidence_of(head, contrasts)
        detector = (
            head.model.lesion_detector() or default_model(evidence.device, evidence.dtype).lesions
        )
        assert detector is not None
        found = detector(evidence[None], axes)[0]
        return resize(found, head.labels.shape) * (head.labels > 0)

    def forward(self, head: Head) -> Finding:
        contrasts, grid = find_contrasts(head), head.corrected
        if contrasts.shown is None:
            nothing: Row = dict.fromkeys(("volume_ml", "count"))
            return Finding({"lesions": nothing}, rows={"lesions": nothing}, warnings=[NO_CONTRAST])
        probability = self.probability(head, contrasts)
        cores = (probability > CORE) & pick(by_white_matter(head.anatomy), grid.shape)
        lesions = seeded_pieces(probability > OUTLINE, cores, SMALLEST_ML / head.voxel_ml)
        lesions = edited_lesions(head, lesions)
        counted = count_lesions(lesions, head.anatomy)
        whole = _totals(counted.voxels, head.voxel_ml)
        located = {
            name: _totals(counted.voxels[counted.locations == number], head.voxel_ml)
            for number, name in enumerate(LOCATIONS)
        }
        holes, normal = _holes_and_normal(head, lesions)
        scan, box = head.images[0], head.segmentation.prepared.box
        inpainted = scan.data
        if len(counted.voxels):
            inpainted = scan.data.clone()
            inpainted[:, *box] = filled(scan.data[:, *box], lesions, normal, grid.spacing_mm)
        images = {"lesions": lesions.byte(), "prob_lesion": probability}
        row = whole | {f"{name}_{key}": v for name in located for key, v in located[name].items()}
        shown = grid if len(grid.data) == 1 else grid.with_data(grid.data[contrasts.shown][None])
        return Finding(
            summary={"lesions": {**whole, **located}},
            images={name: grid.with_data(values[None]) for name, values in images.items()}
            | {"filled": scan.with_data(inpainted)},
            rows={"lesions": row},
            bids={"lesions": "label-lesion_mask", "prob_lesion": "label-lesion_probseg"},
            warnings=_one_sided(head, lesions),
            notes=[T1_ALONE] * (contrasts.flair is None),
            figures=[_figure(shown, lesions, counted, located | {"all": whole})],
            segmentation=_without(head, lesions, holes, normal) if lesions.any() else None,
            product=Unfilled(shown, is_flair=contrasts.flair is not None),
        )
