"""Name, place and show the pathology that the prior network has found. It needs no `--measure`."""

from typing import Any

import torch
from torch import Tensor

from brainseg_torch.core.anatomy import LEFT, ROW, rows_of
from brainseg_torch.core.filters import resize
from brainseg_torch.core.pathology import CAVITY, COLLECTION, LESION, PATHOLOGIES, VOID
from brainseg_torch.core.volume import transform
from brainseg_torch.io.tensors import load_bundled
from brainseg_torch.measures.contract import Figure, Finding, Head
from brainseg_torch.measures.mni.template import Template, in_brain_box, match_linear, matched_maps

# The regions of the DKT protocol in each lobe (Klein and Tourville 2012). The cingulate gyrus goes
# with the lobe above it.
LOBES = {
    "frontal lobe": (2, 3, 12, 14, 17, 18, 19, 20, 24, 26, 27, 28),
    "parietal lobe": (8, 10, 22, 23, 25, 29, 31),
    "temporal lobe": (6, 7, 9, 15, 16, 30, 34),
    "occipital lobe": (5, 11, 13, 21),
    "insula": (35,),
}
OUTSIDE_LOBES = {
    "deep nuclei": [*range(ROW["thalamus"], rows_of("deep_gm").stop), ROW["ventral_dc"]],
    "brain stem": [ROW["stem"]],
    "cerebellum": [ROW["cerebellum"], ROW["cerebellar_wm"]],
}
ONE_SIDED = 0.75  # A finding with a smaller share on either side lies on both.
KEPT_OUT = "It is left out of the tissues, and the structures that it touches get no volume."
OWN_OUTLINE = "Look at its outline on the page, and pass your own as --lesion if that is wrong."
# What each kind may be, in a user's words, and what became of it.
WORDS = {
    LESION: ("a tumour or an infarct", KEPT_OUT),
    COLLECTION: (
        "a collection such as a subdural haematoma, or a tumour of the meninges",
        KEPT_OUT,
    ),
    CAVITY: (
        "a cavity, as after surgery or an old infarct",
        "It counts as CSF, and the structures that it touches get no volume.",
    ),
    VOID: ("lost signal, as around metal", f"The signal is missing there. {KEPT_OUT}"),
}
COLOURS = {
    LESION: (255, 40, 160), COLLECTION: (255, 170, 0), CAVITY: (0, 220, 255), VOID: (170, 255, 0),
}  # fmt: skip


def _places(head: Head) -> dict[str, Tensor]:
    """How far each voxel of the anatomy lies in each place, by the template's nearest cortex."""
    template, anatomy = load_bundled(Template(), "template").to(head.anatomy), head.anatomy.detach()
    moving = matched_maps(head)
    healthy = 1 - resize(head.abnormal.to(anatomy), moving.shape)
    to_scan = match_linear(in_brain_box(template.maps), moving, healthy)
    points = transform(to_scan.inverse(), moving.points_mm())
    regions = in_brain_box(template.regions.to(anatomy)).sample(points, mode="nearest")[0]
    others = {name: anatomy[rows].sum(0) for name, rows in OUTSIDE_LOBES.items()}
    rest = 1 - sum(others.values())
    lobes = {n: rest * torch.isin(regions, regions.new_tensor(each)) for n, each in LOBES.items()}
    return lobes | others


def _entry(head: Head, inside: Tensor, kind: int, places: dict[str, Tensor]) -> dict[str, Any]:
    share = resize(inside.to(head.anatomy), head.anatomy.shape[1:])
    left = float((share * head.anatomy[LEFT].detach()).sum() / share.sum())
    return {
        "kind": PATHOLOGIES[kind],
        "side": "left" if left > ONE_SIDED else "right" if left < 1 - ONE_SIDED else "both",
        "place": max(places, key=lambda name: float((share * places[name]).sum())),
        "volume_ml": round(int(inside.sum()) * head.voxel_ml, 3),
    }


def _where(entry: dict[str, Any]) -> str:
    side, place = entry["side"], entry["place"]
    return f"{place}, on both sides" if side == "both" else f"{side} {place}"


def _warning(entry: dict[str, Any], kind: int) -> str:
    what, fate = WORDS[kind]
    at = "over" if kind == COLLECTION else "in"
    return (
        f"A finding of {entry['volume_ml']:.0f} ml {at} the {_where(entry)} may be {what}. "
        f"{fate} {OWN_OUTLINE}"
    )


@torch.no_grad()
def describe_pathology(head: Head) -> Finding:
    found, places = head.segmentation.prepared.pathology, _places(head)
    assert found is not None
    kinds = dict(enumerate(found.kinds, 1))
    entries = [_entry(head, found.numbers == n, kind, places) for n, kind in kinds.items()]
    rows = [["May be", "Where", "ml"]]
    rows += [
        [WORDS[kind][0], _where(each), f"{each['volume_ml']:.1f}"]
        for each, kind in zip(entries, found.kinds, strict=True)
    ]
    numbers = head.corrected.with_data(found.numbers[None])
    colours = {number: COLOURS[kind] for number, kind in kinds.items()}
    names = {n: f"Finding {n}, {_where(each)}" for n, each in enumerate(entries, 1)}
    caption = "Largest first. This is no diagnosis."
    return Finding(
        summary={"pathology": entries},
        images={"pathology": numbers},
        bids={"pathology": "desc-pathology_dseg"},
        warnings=list(map(_warning, entries, found.kinds)),
        figures=[
            Figure("Pathology", caption, head.corrected, numbers, colours, rows=rows, names=names)
        ],
    )
