"""DMC-EM (Wels 2011) from the stages of `brainseg_torch.nn`, on two simulated scans."""

import torch

from brainseg_torch import nn as bnn
from brainseg_torch.lightning import grow_trees
from brainseg_torch.simulation.demo_head import simulate_demo

SPACING_MM = (2.5, 2.5, 2.5)


def brain(seed: int, tilt: float = 0) -> tuple[torch.Tensor, ...]:
    """An image (1, 1, X, Y, Z) under a bias field, its features, its labels and its mask."""
    scans = simulate_demo(SPACING_MM[0], seed=seed)
    image, labels = (torch.tensor(each.get_fdata()).float()[None, None] for each in scans)
    image = image / image[labels > 0].mean() * torch.linspace(1 - tilt, 1 + tilt, image.shape[-1])
    haar = bnn.HaarFeatures(sizes_mm=[6])(image, SPACING_MM)
    return image, torch.cat([image, haar], 1), labels.long(), labels > 0


_, features, labels, mask = brain(seed=1)
trees = grow_trees(bnn.BoostingTree(n_classes=3, depth=3, stumps=3), features, labels, mask=mask)

image, features, labels, mask = brain(seed=2, tilt=0.15)
mixture, field, bias = bnn.GaussianMixture(), bnn.MeanField(beta=0.3), bnn.BiasField()
with torch.no_grad():
    log_prior = trees(features)[:, 1:].log_softmax(1)  # Row 0 is the background.
    posterior, log_bias = log_prior.exp() * mask, torch.zeros_like(image)
    for _ in range(6):
        corrected = image / log_bias.exp()
        fit = mixture(corrected, posterior)
        posterior = field(log_prior + fit.log_density, corrected, mask=mask, spacing_mm=SPACING_MM)
        log_bias = bias(log_bias + fit.residual, fit.precision, SPACING_MM)

accuracy = [(p.argmax(1) + 1 == labels)[mask].float().mean() for p in (log_prior, posterior)]
print("Voxels right: {:.1%} by the trees alone, {:.1%} with EM".format(*accuracy))
