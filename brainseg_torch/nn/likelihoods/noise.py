"""Estimates of a scan's noise and tissue contrast."""

from torch import Tensor

from brainseg_torch.core.filters import neighbour_mean
from brainseg_torch.core.scan import Scan
from brainseg_torch.core.tissues import GM, PRIOR_WM, WM
from brainseg_torch.nn.likelihoods.moments import moments

# GM and WM, or the last two of any classes. CSF has too much partial volume.
COMPACT = slice(-2, None)


def noise_variance(image: Tensor, posterior: Tensor) -> Tensor:
    """The variance (C,) of an image (C, X, Y, Z) within the classes of a posterior."""
    sure = posterior[COMPACT].flatten(1).square().square()
    counts, _, covariances = moments(image.flatten(1), sure)
    return (counts / counts.sum()) @ covariances.diagonal(dim1=1, dim2=2)


def tissue_contrast(scan: Scan) -> Tensor:
    """The contrast-to-noise ratio between the initial fit's two closest tissues."""
    variance = noise_variance(scan.corrected().image, scan.initial_posterior())
    return (scan.levels.diff(dim=0).square() / variance).sum(1).min().sqrt()


def noise_level(scan: Scan) -> Tensor:
    """The mean difference of WM voxels from their neighbours, relative to the GM-WM contrast."""
    deep_white = scan.on_grid(scan.tissue_prior[PRIOR_WM] ** 8) * scan.mask
    noise = (scan.image - neighbour_mean(scan.image)).abs().flatten(1) @ deep_white.flatten()
    contrast = (scan.levels[WM] - scan.levels[GM]).norm()
    return noise.norm() / (deep_white.sum() * contrast + 1e-6)
