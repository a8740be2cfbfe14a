"""The bundled lesion detector's examples: people with multiple sclerosis, and healthy brains."""

from collections.abc import Sequence
from pathlib import Path

import torch

from brainseg_torch.io.images import read_image
from brainseg_torch.lightning.measures.lesions import LesionExample, as_example, lesion_example
from brainseg_torch.measures.contract import Head
from brainseg_torch.measures.lesions.evidence import gather_evidence
from brainseg_torch.models.segmenter import Segmenter
from brainseg_torch.preprocess.structure_network import ANATOMY_MM, masked
from brainseg_torch.recipes.synthetic_brains import BrainSynthesiser, tissue_labels, to_ras
from brainseg_torch.simulation.brains import BrainMap


def visits_in(folder: Path) -> list[str]:
    """Those of MSLesSeg, whose licence lets their weights be shipped."""
    return sorted(
        path.name.removesuffix("_FLAIR.nii.gz") for path in folder.glob("P*_FLAIR.nii.gz")
    )


@torch.no_grad()
def patient_examples(model: Segmenter, folder: Path, visit: str) -> list[LesionExample]:
    """With the T1 first and with the FLAIR first, since the first channel gives the prior."""
    t1, flair, truth = (
        read_image(folder / f"{visit}_{name}.nii.gz").volume.to(model.device)
        for name in ("T1w", "FLAIR", "lesions")
    )
    examples = []
    for images in ([t1, flair], [flair, t1]):
        found = model(images)
        examples.append(
            lesion_example(Head(model, images, found, found.prepared.lesion), truth.data[0] > 0)
        )
    return [example for example in examples if example is not None]


@torch.no_grad()
def healthy_examples(model: Segmenter, brains: Sequence[BrainMap]) -> list[LesionExample]:
    assert model.structure_network is not None
    examples = []
    for serial, brain in enumerate(brains):
        synthesise, inside = (
            BrainSynthesiser(1000 + serial),
            (tissue_labels(brain) > 0).to(model.device),
        )
        flair, t1 = (synthesise(brain, c, healthy=True).to(model.device) for c in ("FLAIR", "T1"))
        first = to_ras(brain, (flair if serial % 2 else t1)[None])
        to_atlas = (brain.to_atlas @ first.affine.inverse().float()).to(model.device)
        anatomy = model.structure_network(masked(first, inside).resampled(ANATOMY_MM), to_atlas)
        evidence = gather_evidence(flair, t1, anatomy, inside.to(flair))
        examples.append(as_example(evidence, (0, 1, 2), torch.zeros_like(flair)))
    return examples
