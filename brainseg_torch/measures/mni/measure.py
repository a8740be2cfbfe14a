"""A brain in standard space."""

import torch
from torch import Tensor, nn

from brainseg_torch.core.devices import sums_by_label
from brainseg_torch.core.filters import resize
from brainseg_torch.core.tissues import GM, WM
from brainseg_torch.core.volume import Volume, transform
from brainseg_torch.io.tensors import load_bundled
from brainseg_torch.measures.contract import Figure, Finding, Head, Row
from brainseg_torch.measures.mni.template import (
    SHAPE,
    SPACE,
    Template,
    in_brain_box,
    match,
    matched_maps,
    standard_grid,
)
from brainseg_torch.preprocess.diffeomorphic import Warp, composed
from brainseg_torch.preprocess.registration import jacobian_determinant

POOR_FIT = 0.93
FIELD_STEPS_PER_MM = 512  # Rounded displacements compress well.
COARSE_MM = 2.0
OUTLINE_COLOURS = {1: (86, 180, 233), 2: (240, 228, 66), 3: (213, 94, 0)}
BIDS = {
    "corrected": "desc-preproc_{suffix}",
    "gm": "label-GM_probseg",
    "wm": "label-WM_probseg",
    "gm_modulated": "label-GM_desc-modulated_probseg",
    "wm_modulated": "label-WM_desc-modulated_probseg",
}


def _field(grid: Volume, coarse: Volume, matrix: Tensor) -> Volume:
    """The displacement on a grid from x to `matrix` x + `coarse`(x). The affine part is exact."""
    shift = coarse.onto(grid).data.add_(
        transform(matrix - torch.eye(4).to(matrix), grid.points_mm())
    )
    return grid.holding(shift.mul_(FIELD_STEPS_PER_MM).round_().div_(FIELD_STEPS_PER_MM))


def _fields(warp: Warp, scan: Volume, standard: Volume) -> dict[str, Volume]:
    """ITK's fields pull: the one that moves a scan to the template lies on the template."""
    ahead = warp.ahead.holding(torch.tensordot(warp.matrix[:3, :3], warp.ahead.data, 1))
    sizes = zip(scan.shape, scan.spacing_mm, strict=True)
    shape = [size if mm > 0.8 else round(size * mm) for size, mm in sizes]
    grid, inverse = scan.holding(scan.data.new_empty(0, *shape)), warp.matrix.inverse()
    coarse = grid.resampled(COARSE_MM)
    back = coarse.holding(warp.back.sample(transform(inverse, coarse.points_mm())))
    return {"to_mni": _field(standard, ahead, warp.matrix), "from_mni": _field(grid, back, inverse)}


def _moved(head: Head, warp: Warp, to_mni: Volume) -> dict[str, Volume]:
    """The scan and its tissues on the template's grid."""
    points, scan = to_mni.points_mm().add_(to_mni.data), head.images[0]
    log_bias = head.corrected.holding(head.segmentation.log_bias[:1])
    corrected = scan.holding(scan.data * log_bias.holding((-log_bias.data).exp()).onto(scan).data)
    grey, white = head.corrected.holding(head.fractions[GM : WM + 1]).sample(points, pad="zeros")
    stretch = warp.ahead.holding(jacobian_determinant(_positions(warp))[None]).onto(to_mni).data[0]
    maps = {"corrected": corrected.sample(points, pad="zeros")[0], "gm": grey, "wm": white}
    maps |= {"gm_modulated": grey * stretch, "wm_modulated": white * stretch}
    return {name: to_mni.holding(values[None]) for name, values in maps.items()}


def _positions(warp: Warp) -> Volume:
    return warp.ahead.holding(warp.to_moving(warp.ahead))


def _quality(warp: Warp, fixed: Volume, moving: Volume, weight: Tensor) -> dict[str, float]:
    positions = _positions(warp)
    seen = moving.holding(torch.cat([moving.data, weight[None]])).sample(
        positions.data, pad="zeros"
    )
    inside, stretch = fixed.data.sum(0) > 0.5, jacobian_determinant(positions)
    counted = 1 - moving.holding(1 - weight[None]).sample(positions.data, pad="zeros")
    fit = torch.cosine_similarity((fixed.data * counted).flatten(1), seen[:-1].flatten(1))
    figures = {
        "fit": fit.mean(),
        "jacobian_min": stretch.min(),
        "jacobian_max": stretch.max(),
        "round_trip_mm": composed(warp.ahead, warp.back).data.norm(dim=0)[inside].mean(),
    }
    return {name: round(float(value), 4) for name, value in figures.items()}


def _regional_grey_ml(head: Head, warp: Warp, atlas: Volume) -> Row:
    """The GM of each of an atlas's regions, counted on the scan's own voxels."""
    grey = head.fractions[GM]
    points = transform(head.corrected.affine, grey.nonzero().T.to(grey))
    labels, index = atlas.data.to(grey).unique(return_inverse=True)
    found = atlas.holding(index.to(grey) + 1).sample(
        warp.to_fixed(points), mode="nearest", pad="zeros"
    )
    sums = sums_by_label(found, grey[grey != 0], len(labels) + 1)[1:] * head.voxel_ml
    return {
        f"{n:.0f}": round(ml, 4) for n, ml in zip(labels.tolist(), sums.tolist(), strict=True) if n
    }


def _figure(moved: Volume, fixed: Volume) -> Figure:
    shown = moved.onto(fixed.resampled(1))
    maps = fixed.onto(shown).data
    outline = (maps.sum(0) > 0.5).byte() + (maps[1] + maps[4] > 0.5)
    outline.masked_fill_(maps[2] > 0.5, 3)
    caption = "The template's brain, white matter and ventricles, outlined on the moved scan."
    overlay = shown.holding(outline[None])
    return Figure(
        "Standard space", caption, shown, overlay, OUTLINE_COLOURS, centres=[(72, 108, 90)]
    )


class StandardSpace(nn.Module):
    """Registers a brain's structures and tissues to the template's. Lesions are not matched."""

    needs: tuple[str, ...] = ()

    def __init__(self) -> None:
        super().__init__()
        self.template = load_bundled(Template(), "template")

    def register(self, head: Head) -> tuple[Warp, dict[str, float]]:
        """The warp from the template's world to the scan's, and figures of its quality."""
        fixed, moving = in_brain_box(self.template.maps), matched_maps(head)
        weight = (1 - 4 * resize(head.excluded.to(moving.data), moving.shape)).clamp_min(0)
        warp = match(fixed, moving, weight)
        return warp, _quality(warp, fixed, moving, weight)

    def warp_of(self, head: Head) -> tuple[Warp, list[str]]:
        """For another measure: the warp, and the warnings that have not been given yet."""
        if "mni" in head.findings:
            return head.findings["mni"].product, []
        warp, quality = self.register(head)
        return warp, _warnings(quality)

    def forward(self, head: Head) -> Finding:
        warp, quality = self.register(head)
        standard = standard_grid(head.fractions.new_empty(0, *SHAPE))
        fields = _fields(warp, head.images[0], standard)
        moved = _moved(head, warp, fields["to_mni"])
        summary: dict[str, object] = {"mni": {"space": SPACE, **quality}}
        rows = {}
        if head.atlas is not None:
            rows["atlas"] = summary["atlas_gm_ml"] = _regional_grey_ml(head, warp, head.atlas)
        bids = {name: f"space-{SPACE}_{ending}" for name, ending in BIDS.items()}
        bids["to_mni"] = f"from-{{suffix}}_to-{SPACE}_mode-image_xfm"
        bids["from_mni"] = f"from-{SPACE}_to-{{suffix}}_mode-image_xfm"
        return Finding(
            summary=summary,
            images={f"mni/{name}": volume for name, volume in (moved | fields).items()},
            rows=rows,
            bids={f"mni/{name}": ending for name, ending in bids.items()},
            warnings=_warnings(quality),
            figures=[_figure(moved["corrected"], in_brain_box(self.template.maps))],
            product=warp,
        )


def _warnings(quality: dict[str, float]) -> list[str]:
    if quality["fit"] >= POOR_FIT and quality["jacobian_min"] > 0:
        return []
    return [
        f"The registration to the template is poor (a fit of {quality['fit']:.2f}), so maps in "
        "standard space and cortical regions are unreliable. Check their outlines on the page."
    ]
