"""Small scans with known truth, and other things that several tests need."""

import json
import os
import subprocess
import sys

import nibabel as nib
import numpy as np
import pytest
import torch

from brainseg_torch.core.errors import InputError
from brainseg_torch.core.scan import Scan
from brainseg_torch.evaluation.overlap import confusion_matrix, dice
from brainseg_torch.recipes.start import released_model

LEVELS = torch.tensor([0.4, 0.9, 1.25])


def toy_scan(size=16, *, noise=0.02, field=None, channels=1, dtype=torch.float32, device="cpu"):
    """Tissues in diagonal bands, and their one-hot truth (3, X, Y, Z)."""
    x, y, z = torch.meshgrid(*[torch.arange(size)] * 3, indexing="ij")
    labels = (x + y + z) // max(size // 4, 2) % 3
    truth = (labels == torch.arange(3)[:, None, None, None]).to(dtype)
    image = LEVELS[labels].to(dtype) + noise * torch.randn(channels, size, size, size, dtype=dtype)
    image = image.clamp_min(0.05) * (1 if field is None else field.exp())
    csf, gm, wm = 0.2 + 0.4 * truth
    scan = Scan(
        image=image.to(device),
        mask=torch.ones_like(labels, dtype=torch.bool).to(device),
        spacing_mm=(3.0, 3.0, 3.0),
        tissue_prior=torch.stack([0 * csf, csf, 0 * csf, 0.9 * gm, 0.1 * gm, wm]).to(device),
        atlas=torch.stack([0 * csf, csf, gm, wm]).to(device),
        position=torch.stack([x, y, z]).to(device, dtype),
        log_bias=torch.zeros(channels, 2, 2, 2, dtype=dtype, device=device),
        levels=LEVELS[:, None].expand(3, channels).to(device, dtype),
    )
    return scan, truth.to(device)


def voxels(image):
    """A copy of a nibabel image's, or a file's, voxels."""
    return np.asarray((image if hasattr(image, "dataobj") else nib.load(image)).dataobj).copy()


def dice_of(a, b):
    """Of each tissue, between two label arrays."""
    a, b = (torch.from_numpy(np.asarray(each).astype(np.uint8)) for each in (a, b))
    return dice(confusion_matrix(a, b, 5))[1:4]


def summary_of(folder):
    return json.loads((folder / "summary.json").read_text())


def start(*words, **options):
    """`brainseg` as a process of its own."""
    return subprocess.Popen([sys.executable, "-m", "brainseg_torch", *map(str, words)], **options)


def default_of(commit, folder):
    """A release's default model, out of the clone's history."""
    try:
        return released_model(commit, folder)
    except InputError as error:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(str(error))
