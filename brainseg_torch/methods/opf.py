"""Bias correction and optimum-path forest clustering (Cappabianco 2010)."""

from itertools import product

import torch
from pydantic import PositiveFloat, PositiveInt
from torch import Tensor, nn
from torch.nn import functional

from brainseg_torch.core.filters import coarser, in_chunks, resize
from brainseg_torch.core.scan import Estimate, Scan
from brainseg_torch.core.tissues import CSF, GM, WM
from brainseg_torch.nn.bias.reference import WhiteMatterReference
from brainseg_torch.nn.likelihoods.optimum_path import cluster

POOL = 12_000
QUIET = 0.17  # Noise, in steps from GM to WM, up to which a voxel keeps its whole `own_weight`.
CUBE = [step for step in product((-1, 0, 1), repeat=3) if any(step)]
FACES = [step for step in CUBE if sum(map(abs, step)) == 1]


def voxel_features(image: Tensor, mask: Tensor) -> tuple[Tensor, Tensor]:
    """Section 3.1: the features that find CSF (3, N), and those that part GM from WM (7, N)."""
    padded = functional.pad(image.masked_fill(~mask, torch.nan), (1,) * 6, value=torch.nan)
    voxels = functional.pad(mask, (1,) * 6).flatten().nonzero()[:, 0]
    strides = torch.tensor(padded.stride())

    def features(some: Tensor) -> Tensor:
        own = padded.take(some)[:, None]
        faces, cube = (
            padded.take(some[:, None] + (torch.tensor(steps) @ strides).to(some.device))
            for steps in (FACES, CUBE)
        )
        faces, cube = faces.where(~faces.isnan(), own), cube.where(~cube.isnan(), own)
        closest = faces.gather(1, (faces - own).abs().topk(2, largest=False).indices)
        return torch.cat([own, closest, own, cube.sort().values[:, 10:16]], 1).T

    table = in_chunks(features, voxels)
    return table[:3], table[3:]


def _trust(features: Tensor, step: Tensor) -> Tensor:
    """From 1 down, as noise grows. It would fill the valley of density between GM and WM."""
    some = features[:, :: features.shape[1] // POOL + 1]
    noise = 1.4826 * (some[0] - some[1:].mean(0)).abs().median()
    return (QUIET * step / noise.clamp_min(1e-9)).square().clamp_max(1)


def _spread_over_intensity(features: Tensor, count: int, evenness: float) -> Tensor:
    """A sample of columns: uniform over voxels at evenness 0, and over intensities at 1."""
    values = features[0].cpu()
    low, high = values.quantile(0.005), values.quantile(0.995)
    bins = (24 * (values - low) / (high - low + 1e-6)).clamp(0, 23).long()
    return features[:, torch.multinomial(bins.bincount()[bins] ** -evenness, min(count, len(bins)))]


class OptimumPathForest(nn.Module):
    """Split off CSF and then part GM from WM, by clustering a sample of the first channel.

    The posterior is the share of `votes` runs. Only the bias correction has a gradient. Against
    its six median neighbours, a voxel's intensity is scaled by `own_weight`, or less in noise.
    """

    def __init__(
        self,
        *,
        reference: WhiteMatterReference | None = None,
        samples: PositiveInt = 500,
        fewest_neighbours: PositiveInt = 6,
        most_neighbours: PositiveInt = 18,
        own_weight: PositiveFloat = 2.5,
        votes: PositiveInt = 7,
        tolerance: PositiveFloat = 0.03,
    ) -> None:
        super().__init__()
        self.reference, self.samples = reference, samples
        self.votes, self.tolerance, self.own_weight = votes, tolerance, own_weight
        self.neighbours = sorted((fewest_neighbours, most_neighbours))

    def forward(self, scan: Scan) -> Estimate:
        levels, log_bias = scan.levels[:, 0], self._field(scan)
        image = scan.corrected(log_bias).image[0].detach()
        subtle, smooth = voxel_features(image, scan.mask)
        smooth[0] *= self.own_weight * _trust(smooth, (levels[WM] - levels[GM]).detach())
        # The first pass tells the order of the tissues, and how much of each to expect.
        shares = scan.subsampled(3).first_posterior().detach().sum((1, 2, 3))
        shares = shares / shares.sum()
        votes = image.new_zeros(3, subtle.shape[1])
        for _ in range(self.votes):
            # CSF is often a thin tail of the histogram, which only an even sample resolves.
            csf = self._split(subtle * (levels[GM] - levels[CSF]).sign(), float(shares[CSF]), 1)
            grey = torch.zeros_like(csf)
            rest = smooth[:, ~csf] * (levels[WM] - levels[GM]).sign()
            grey[~csf] = self._split(rest, 1 - float(shares[WM] / (~csf).float().mean()))
            votes += torch.stack([csf, grey, ~csf & ~grey])
        posterior = image.new_zeros(3, *image.shape)
        posterior[:, scan.mask] = votes / self.votes
        return Estimate(posterior, scan.mask, log_bias)

    def _field(self, scan: Scan) -> Tensor:
        """The reference's log, for the first channel. The others keep the first pass's field."""
        if self.reference is None:
            return torch.zeros_like(scan.log_bias)
        sign = (scan.levels[WM, 0] - scan.levels[GM, 0]).sign()
        # Section 2 asks that nothing be whiter than white matter, such as fat or vessels.
        plausible = scan.mask & (scan.on_grid(scan.sketch[-1]) > 0.5)
        reference = (sign * self.reference(sign * scan.image[0], plausible, scan.spacing_mm)).log()
        reference = reference - (reference * scan.mask).sum() / scan.mask.sum()
        shape = coarser(scan.mask.shape, scan.spacing_mm, 3)
        return torch.cat([resize(reference[None], shape), resize(scan.log_bias[1:], shape)])

    def _split(self, features: Tensor, share: float, evenness: float = 0) -> Tensor:
        """Which voxels (N,) are in the darkest clusters, up to about `share` (section 3.3)."""
        if features.shape[1] <= max(self.neighbours):
            return torch.ones_like(features[0], dtype=torch.bool)
        attempt = 0
        while True:
            drawn = features[:, torch.randint(features.shape[1], (POOL,))]
            # Tissues that keep merging into one cluster come apart with fewer neighbours,
            # and with more samples from between them.
            fewest, most = (max(k // (1 + attempt // 4), 3) for k in self.neighbours)
            found = cluster(
                _spread_over_intensity(drawn, self.samples, min(evenness + attempt / 20, 1.0)).T,
                range(fewest, most + 1, 4),
            )
            _, group = found.root.unique(return_inverse=True)
            sizes = group.bincount()
            order = (group.bincount(found.samples[:, 0]) / sizes).argsort()
            # A larger sample than the clustered one says how the labels would spread.
            spread = found.propagate(drawn, group)
            darker = spread.bincount(minlength=len(sizes))[order].cumsum(0) / len(spread)
            miss, last = (darker - share).abs().min(0)
            patience = 1 + attempt // 20
            if miss <= self.tolerance * max(share, 0.2) * patience**2:
                dark = order[: int(last) + 1]
                # A cluster that spans two tissues can have the right size and the wrong voxels.
                brightness = drawn.mean(0)
                by_threshold = brightness < brightness.quantile(min(max(share, 0), 1))
                if (torch.isin(spread, dark) != by_threshold).float().mean() <= 0.2 * patience:
                    return found.propagate(features, torch.isin(group, dark))
            attempt += 1
