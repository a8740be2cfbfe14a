"""Train a denoiser whose output keeps the scan's GM volume, with `Tissues` as part of its loss.

python examples/denoiser.py [STEPS]
"""

import sys

import torch
from torch import nn

from brainseg_torch.nn import Tissues
from brainseg_torch.simulation.demo_head import simulate_demo

steps = int(sys.argv[1]) if len(sys.argv) > 1 else 10
torch.manual_seed(0)
scan, _ = simulate_demo(3.5)  # Or nibabel.load("T1w.nii.gz").
clean = torch.from_numpy(scan.get_fdata(dtype="float32"))[None, None]
clean = clean / clean.max()

tissues = Tissues().requires_grad_(False)  # Gradients pass through it, and it does not learn.
reference = tissues(clean, scan.affine)
gm_voxels = reference.fractions[:, 1].sum()

denoiser = nn.Sequential(nn.Conv3d(1, 8, 3, padding=1), nn.ReLU(), nn.Conv3d(8, 1, 3, padding=1))
nn.init.zeros_(denoiser[2].weight), nn.init.zeros_(denoiser[2].bias)  # It starts by doing nothing.
optimizer = torch.optim.Adam(denoiser.parameters(), 0.001)
noisy, losses = clean + 0.08 * torch.randn_like(clean), []
for step in range(steps):
    denoised = noisy + denoiser(noisy)
    found = tissues(denoised, scan.affine, mask=reference.mask)
    gm_error = found.fractions[:, 1].sum() / gm_voxels - 1
    loss = nn.functional.mse_loss(denoised, clean) + gm_error**2
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()
    losses.append(loss.item())
    print(f"Step {step}: loss {losses[-1]:.5f}, GM volume off by {gm_error.item():+.2%}")
