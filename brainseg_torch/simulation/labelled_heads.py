"""Heads with known anatomy at 1 mm, coded so that table look-ups can vary and synthesise them."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import safetensors.torch
import torch
from scipy import ndimage
from torch import Tensor

from brainseg_torch.core.anatomy import PARTS, ROW
from brainseg_torch.core.filters import Spacing, gaussian_blur, resize
from brainseg_torch.core.morphology import dilate, erode
from brainseg_torch.io.atomic import replace_file
from brainseg_torch.simulation.brains import PART_OF, SHADES, SIDES, SUBSTANCE, encode_brain
from brainseg_torch.simulation.headmaps import LABELS, MATERIAL

DEPTHS = 8
OUTSIDE = len(SUBSTANCE)  # A head's materials are numbered on from the brain's substances.
KINDS = (OUTSIDE + len(MATERIAL)) * SHADES
MENINGES = 3  # The shade of dura that lies within the CSF: the falx and the tentorium.
NUCLEI = ("thalamus", "caudate", "putamen", "pallidum", "hippocampus", "amygdala")


def kind_of(name: str, shade: int = 0) -> int:
    """The kind of a substance of the brain, or else of a material of the head."""
    return (SUBSTANCE[name] if name in SUBSTANCE else OUTSIDE + MATERIAL[name]) * SHADES + shade


def shades_of(name: str) -> slice:
    return slice(kind_of(name), kind_of(name) + SHADES)


def structure_of_kinds() -> Tensor:
    """(KINDS,) rows of `PARTS`. The falx and the tentorium count as CSF, as no tissue."""
    rows = torch.tensor([*PART_OF, *[0] * len(MATERIAL)]).repeat_interleave(SHADES)
    rows[shades_of("csf")] = rows[kind_of("dura", MENINGES)] = ROW["outer_csf"]
    return rows


@dataclass(frozen=True)
class LabelledHead:
    """A head in RAS order. A code is (kind * DEPTHS + depth) * SIDES + side.

    The depth is 0 in the brain, 1 in its sulci, and from there 1 more for each millimetre outside.

    Attributes:
        codes: (X, Y, Z).
        scans: Real images (X, Y, Z) of it, which are NaN where they do not reach.
        voxel_mm: The voxel size that each of those was acquired with.
        fractions: (X, Y, Z, 4) of the background, CSF, GM and WM, in 255ths. Without them, each
            voxel is wholly of its kind.
        tumour: (X, Y, Z) experts' labels of a glioma: 1 its core, 2 oedema, 4 what enhances.
    """

    codes: Tensor
    scans: Sequence[Tensor] = ()
    voxel_mm: Sequence[Spacing] = ()
    fractions: Tensor | None = None
    tumour: Tensor | None = None

    def save(self, path: Path) -> None:
        tensors = {"codes": self.codes, "voxel_mm": torch.tensor(self.voxel_mm)}
        tensors |= {f"scan{n}": scan.half() for n, scan in enumerate(self.scans)}
        maps = {"fractions": self.fractions, "tumour": self.tumour}
        tensors |= {name: values for name, values in maps.items() if values is not None}
        replace_file(path, safetensors.torch.save({n: t.contiguous() for n, t in tensors.items()}))

    @classmethod
    def load(cls, path: Path) -> "LabelledHead":
        tensors = safetensors.torch.load_file(path)
        voxel_mm = [(x, y, z) for x, y, z in tensors["voxel_mm"].tolist()]
        scans = [tensors[f"scan{n}"] for n in range(len(voxel_mm))]
        return cls(
            tensors["codes"], scans, voxel_mm, tensors.get("fractions"), tensors.get("tumour")
        )


@dataclass(frozen=True)
class Landmarks:
    """Where to cut patches out of a head, in its voxels.

    Attributes:
        centre: (3,) of the brain with its CSF.
        brain, nuclei: (N, 3) scattered over each.
        swelling, atrophy: (3, ...) over the head's view, displacements that widen the ventricles,
            and the CSF around the brain.
    """

    centre: Tensor
    brain: Tensor
    nuclei: Tensor
    swelling: Tensor
    atrophy: Tensor

    @classmethod
    def of(cls, head: LabelledHead) -> "Landmarks":
        rows = structure_of_kinds()[head.codes[1::3, 1::3, 1::3].long() // (DEPTHS * SIDES)]
        brain = 3 * (rows > 0).nonzero() + 1
        nuclei = 3 * torch.isin(rows, torch.tensor([ROW[key] for key in NUCLEI])).nonzero() + 1
        csf = torch.stack([rows == ROW[key] for key in ("lateral_ventricle", "outer_csf")])
        slopes = torch.gradient(gaussian_blur(csf.float(), (1.7,) * 3), spacing=3, dim=(1, 2, 3))
        swelling, atrophy = torch.stack(slopes, 1)
        return cls(brain.float().mean(0), brain, nuclei, swelling, atrophy)


def coded(kinds: Tensor, sides: Tensor) -> Tensor:
    """The codes of a map of kinds and one of sides."""
    brain = (structure_of_kinds() > ROW["outer_csf"])[kinds.int()]
    reached = erode(dilate(brain, 3), 3)
    depth = (~brain).short()
    for _ in range(DEPTHS - 2):
        depth += ~reached
        reached = dilate(reached)
    return (kinds.short() * DEPTHS + depth) * SIDES + sides


def _meninges(rows: Tensor, sides: Tensor) -> Tensor:
    """The sheets midway between the two hemispheres, and between them and the cerebellum."""
    lobes = sides * (rows == ROW["cortex"]) + SIDES * (rows == ROW["cerebellum"])
    coarse = lobes[::2, ::2, ::2]
    nearest = ndimage.distance_transform_edt(
        coarse.numpy() == 0, return_distances=False, return_indices=True
    )
    owner = coarse[tuple(torch.from_numpy(nearest))]
    sheets = torch.zeros_like(rows, dtype=torch.bool)
    for lobe in (1, SIDES):
        own = resize(gaussian_blur((owner == lobe).float(), (0.8,) * 3), rows.shape) > 0.5
        sheets |= own & dilate(~own)
    touching = (rows == ROW["cerebellum"]) & dilate(rows == ROW["cortex"])
    return sheets & (rows == ROW["outer_csf"]) | touching


def encode_labels(numbers: Tensor, *, meninges: bool) -> Tensor:
    """The codes of a map in FreeSurfer's numbers, with SynthSeg's for the rest of the head."""
    numbers = numbers.long()
    cranium = (numbers > 0) & (numbers < 200)
    # Some maps have specks of air in the CSF.
    numbers = numbers.masked_fill(erode(dilate(cranium, 2), 2) & (numbers == 0), 24)
    brain = encode_brain(numbers)
    kinds, sides = brain // SIDES, brain % SIDES
    table = torch.zeros(3000, dtype=torch.int16)
    for name, labels in LABELS.items():
        table[list(labels)] = (OUTSIDE + MATERIAL[name]) * SHADES
    outside, materials = kinds < SHADES, table[numbers]
    skin = materials == kind_of("skin")
    for _ in range(SHADES - 1):
        skin = dilate(skin, 2)
        materials += skin & (materials // SHADES == kind_of("muscle") // SHADES)
    materials += (materials == kind_of("bone")) & dilate(~outside)
    rows = structure_of_kinds()[kinds.int()]
    kinds = torch.where(outside, materials, kinds)
    kinds[(rows == ROW["outer_csf"]) & dilate(outside)] = kind_of("csf")
    if meninges:
        kinds[_meninges(rows, sides)] = kind_of("dura", MENINGES)
    return coded(kinds, sides)


def tissue_of_structures() -> Tensor:
    """(P,) 0 for the background, and 1 to 3 for CSF, GM and WM."""
    tissue = {"background": 0, "outer_csf": 1, "ventricle": 1, "cortex": 2, "deep_gm": 2, "wm": 3}
    return torch.tensor([tissue[part.tissue_prior] for part in PARTS.values()])
