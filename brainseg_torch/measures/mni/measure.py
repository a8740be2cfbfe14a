"""Spatial normalisation: a brain in MNI space, with modulated maps for VBM."""

from dataclasses import replace

import torch
from torch import Tensor, nn

from brainseg_torch.core.filters import resize
from brainseg_torch.core.rounding import to_steps, to_steps_of
from brainseg_torch.core.surround import without_face
from brainseg_torch.core.tissues import GM, WM
from brainseg_torch.core.volume import Volume
from brainseg_torch.io.itk import to_itk_world
from brainseg_torch.io.tensors import load_bundled
from brainseg_torch.measures.contract import Figure, Finding, Head
from brainseg_torch.measures.mni.atlas import regional_grey_ml
from brainseg_torch.measures.mni.template import (
    SHAPE,
    SPACE,
    Template,
    in_brain_box,
    match,
    matched_maps,
    standard_grid,
)
from brainseg_torch.measures.mni.transforms import (
    composites,
    field_from_standard,
    field_to_standard,
)
from brainseg_torch.preprocess.diffeomorphic import Warp, composed
from brainseg_torch.preprocess.registration import jacobian_determinant

POOR_FIT = 0.93
TISSUE_STEPS = 256  # This rounding error is smaller than that of interpolation.
OUTLINE_COLOURS = {1: (86, 180, 233), 2: (240, 228, 66), 3: (213, 94, 0)}
TO_MNI = f"from-{{suffix}}_to-{SPACE}_mode-image_xfm"
FROM_MNI = f"from-{SPACE}_to-{{suffix}}_mode-image_xfm"
BIDS = {
    "corrected": f"space-{SPACE}_desc-preproc_{{suffix}}",
    "gm": f"space-{SPACE}_label-GM_probseg",
    "wm": f"space-{SPACE}_label-WM_probseg",
    # These exceed 1, which a `probseg` may not.
    "gm_modulated": f"space-{SPACE}_label-GM_desc-modulated_volume",
    "wm_modulated": f"space-{SPACE}_label-WM_desc-modulated_volume",
    "to_mni": TO_MNI,
    "from_mni": FROM_MNI,
    "to_mni.h5": f"{TO_MNI}.h5",
    "from_mni.h5": f"{FROM_MNI}.h5",
}


def _moved(head: Head, warp: Warp, standard: Volume) -> dict[str, Volume]:
    """The scan and its tissues on the template's grid."""
    points, scan = warp.to_moving(standard), head.images[0]
    log_bias = head.corrected.with_data(head.segmentation.log_bias[:1])
    gain = log_bias.with_data((-log_bias.data).exp()).onto(scan).data
    corrected = scan.with_data(gain.mul_(scan.data)).sample(points, pad="zeros")[0]
    grey, white = head.corrected.with_data(head.fractions[GM : WM + 1]).sample(points, pad="zeros")
    stretch = (
        warp.ahead.with_data(jacobian_determinant(_positions(warp))[None]).onto(standard).data[0]
    )
    fractions = {
        "gm": grey,
        "wm": white,
        "gm_modulated": grey * stretch,
        "wm_modulated": white * stretch,
    }
    typical = (corrected.abs() * (grey + white)).sum() / (grey + white).sum().clamp_min(1e-6)
    maps = {"corrected": to_steps_of(corrected, typical)}
    maps |= {name: to_steps(values, TISSUE_STEPS) for name, values in fractions.items()}
    return {name: standard.with_data(values[None]) for name, values in maps.items()}


def _mask(head: Head) -> Volume:
    return head.corrected.with_data(((head.labels > 0) | head.excluded)[None].to(head.fractions))


def _positions(warp: Warp) -> Volume:
    return warp.ahead.with_data(warp.to_moving(warp.ahead))


def _quality(warp: Warp, fixed: Volume, moving: Volume, weight: Tensor) -> dict[str, float]:
    positions = _positions(warp)
    seen = moving.with_data(torch.cat([moving.data, weight[None]])).sample(
        positions.data, pad="zeros"
    )
    inside, stretch = fixed.data.sum(0) > 0.5, jacobian_determinant(positions)
    counted = 1 - moving.with_data(1 - weight[None]).sample(positions.data, pad="zeros")
    fit = torch.cosine_similarity((fixed.data * counted).flatten(1), seen[:-1].flatten(1))
    figures = {
        "fit": fit.mean(),
        "jacobian_min": stretch.min(),
        "jacobian_max": stretch.max(),
        "round_trip_mm": composed(warp.ahead, warp.back).data.norm(dim=0)[inside].mean(),
    }
    return {name: round(float(value), 4) for name, value in figures.items()}


def _figure(moved: Volume, fixed: Volume, brain: Volume) -> Figure:
    shown = without_face(moved.onto(fixed.resampled(1)), brain)
    maps = fixed.onto(shown).data
    outline = (maps.sum(0) > 0.5).byte() + (maps[1] + maps[4] > 0.5)
    outline.masked_fill_(maps[2] > 0.5, 3)
    caption = "The template's brain, white matter and ventricles, outlined on the moved scan."
    overlay = shown.with_data(outline[None])
    names = dict(enumerate(("Template's brain", "Template's WM", "Template's ventricles"), 1))
    return Figure("Standard space", caption, shown, overlay, OUTLINE_COLOURS, names=names)


class SpatialNormalisation(nn.Module):
    """Registers a brain's structures and tissues to the template's. Lesions are not matched."""

    needs: tuple[str, ...] = ()

    def __init__(self) -> None:
        super().__init__()
        self.template = load_bundled(Template(), "template")

    def register(self, head: Head) -> tuple[Warp, dict[str, float]]:
        """The warp from the template's world to the scan's, and metrics of its quality."""
        fixed, moving = in_brain_box(self.template.maps), matched_maps(head)
        weight = (1 - 4 * resize(head.abnormal.to(moving.data), moving.shape)).clamp_min(0)
        warp = match(fixed, moving, weight)
        return warp, _quality(warp, fixed, moving, weight)

    def warp_of(self, head: Head) -> tuple[Warp, list[str]]:
        """For another measure: the warp, and the warnings that have not been given yet."""
        if "mni" in head.findings:
            return head.findings["mni"].product, []
        warp, quality = self.register(head)
        return warp, _warnings(quality)

    def _transforms(self, head: Head, warp: Warp) -> Finding:
        """The transforms, in the world in which ANTs places the scan and our maps on its grid."""
        scan, brain = head.images[0], _mask(head)
        if head.grid is not None:
            to_itk = to_itk_world(head.grid, scan)
            scan, brain = (Volume(each.data, to_itk @ each.affine) for each in (scan, brain))
            warp = replace(warp, matrix=to_itk.to(warp.matrix) @ warp.matrix)
        fields = {
            "mni/to_mni": field_to_standard(warp, self.template.brain()),
            "mni/from_mni": field_from_standard(warp, scan, brain),
        }
        return Finding(
            images=fields, files={f"mni/{name}.h5": make for name, make in composites(warp).items()}
        )

    def forward(self, head: Head) -> Finding:
        warp, quality = self.register(head)
        standard = standard_grid(head.fractions.new_empty(0, *SHAPE))
        moved, transforms = _moved(head, warp, standard), self._transforms(head, warp)
        summary: dict[str, object] = {"mni": {"space": SPACE, **quality}}
        rows, warnings = {}, _warnings(quality)
        if head.atlas is not None:
            rows["atlas"] = summary["atlas_gm_ml"] = regional_grey_ml(head, warp, head.atlas)
            warnings += head.atlas.warnings
        # The scan's own brain, so that a poor registration does not bring its face into view.
        brain = warp.ahead.with_data(_mask(head).sample(_positions(warp).data, pad="zeros") > 0.5)
        return Finding(
            summary=summary,
            images={f"mni/{name}": volume for name, volume in moved.items()}
            | {**transforms.images},
            files=transforms.files,
            rows=rows,
            bids={f"mni/{name}": ending for name, ending in BIDS.items()},
            warnings=warnings,
            figures=[_figure(moved["corrected"], in_brain_box(self.template.maps), brain)],
            product=warp,
        )


def _warnings(quality: dict[str, float]) -> list[str]:
    if quality["fit"] >= POOR_FIT and quality["jacobian_min"] > 0:
        return []
    return [
        f"The registration to the template is poor (a fit of {quality['fit']:.2f}), so maps in "
        "standard space and cortical regions are unreliable. Check their outlines on the page. "
        "If they miss the anatomy, leave this scan out of group maps."
    ]
