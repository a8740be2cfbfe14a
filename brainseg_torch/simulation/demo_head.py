"""A simulated scan with known truth, from a bundled head that no model was trained on."""

import nibabel as nib
import numpy as np
import torch

from brainseg_torch.core.scan import most_probable
from brainseg_torch.core.tissues import merge_prior_classes
from brainseg_torch.models.files import BUNDLED
from brainseg_torch.simulation.headmaps import HeadMap, encode_head
from brainseg_torch.simulation.simulator import HeadSimulator


def demo_head() -> HeadMap:
    materials = np.ascontiguousarray(nib.load(BUNDLED / "demo_head.nii.gz").dataobj)
    return encode_head(torch.from_numpy(materials))


def simulate_demo(
    spacing_mm: float = 1.25, contrast: str = "T1", seed: int = 0
) -> tuple[nib.Nifti1Image, nib.Nifti1Image]:
    """A whole head and its true labels. One seed gives one anatomy in every contrast."""
    x, y, z = (round(mm / spacing_mm) for mm in (180, 220, 190))
    simulate = HeadSimulator(seed, tidy=True)
    head = simulate(demo_head(), (x, y, z), spacing_mm, contrast=contrast)
    affine = np.diag([spacing_mm] * 3 + [1.0])
    truth = most_probable(merge_prior_classes(head.fractions))
    return nib.Nifti1Image(1000 * head.image.numpy(), affine), nib.Nifti1Image(
        truth.numpy(), affine
    )
