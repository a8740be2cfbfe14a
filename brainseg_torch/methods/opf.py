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
from brainseg_torch.nn.likelihoods.optimum_path import Clusters, cluster

POOL, STRAYS = 12_000, 8
# Up to this noise, relative to the GM-WM contrast, a voxel keeps its whole `own_weight`.
QUIET = 0.17
CUBE = [step for step in product((-1, 0, 1), repeat=3) if any(step)]
FACES = [step for step in CUBE if sum(map(abs, step)) == 1]


def _sorted_rows(values: Tensor) -> Tensor:
    """`values.sort(0).values` by Batcher's merge network, which is faster for many short lists."""
    rows, merged = list(values), 1
    while merged < len(rows):
        for gap in (merged >> shift for shift in range(merged.bit_length())):
            for a in range(len(rows) - gap):
                is_lower = (a - gap % merged) % (2 * gap) < gap
                if is_lower and a // (2 * merged) == (a + gap) // (2 * merged):
                    pair = rows[a], rows[a + gap]
                    rows[a], rows[a + gap] = torch.minimum(*pair), torch.maximum(*pair)
        merged *= 2
    return torch.stack(rows)


def voxel_features(image: Tensor, mask: Tensor) -> tuple[Tensor, Tensor]:
    """Section 3.1: the features that find CSF (3, N), and those that split GM from WM (7, N)."""
    padded = functional.pad(image.masked_fill(~mask, torch.nan), (1,) * 6, value=torch.nan)
    voxels = functional.pad(mask, (1,) * 6).flatten().nonzero()[:, 0]
    strides, flat = torch.tensor(padded.contiguous().stride()), padded.flatten()

    def features(some: Tensor) -> Tensor:
        own = flat[some]
        faces, cube = (
            flat[some + (torch.tensor(steps) @ strides).to(some.device)[:, None]]
            for steps in (FACES, CUBE)
        )
        faces, cube = faces.where(~faces.isnan(), own), cube.where(~cube.isnan(), own)
        closest = faces.gather(0, (faces - own).abs().topk(2, 0, largest=False).indices)
        return torch.cat([own[None], closest, own[None], _sorted_rows(cube)[10:16]])

    table = in_chunks(features, voxels, size=1 << 15)
    return table[:3], table[3:]


def _trust(features: Tensor, step: Tensor) -> Tensor:
    """The factor on a voxel's own intensity. It falls with noise, which merges GM and WM."""
    some = features[:, :: features.shape[1] // POOL + 1]
    noise = 1.4826 * (some[0] - some[1:].mean(0)).abs().median()
    return (QUIET * step / noise.clamp_min(1e-9)).square().clamp_max(1)


def _spread_over_intensity(features: Tensor, count: int, evenness: float) -> Tensor:
    """A sample of columns: uniform over voxels at evenness 0, and over intensities at 1."""
    values = features[0].cpu()
    low, high = values.quantile(0.005), values.quantile(0.995)
    bins = (24 * (values - low) / (high - low + 1e-6)).clamp(0, 23).long()
    return features[:, torch.multinomial(bins.bincount()[bins] ** -evenness, min(count, len(bins)))]


def _propagated(found: Clusters, features: Tensor, is_dark: Tensor, drawn: Tensor) -> Tensor:
    """`found.propagate`, but only for voxels that an intensity threshold cannot decide.

    The thresholds are those that get all but `STRAYS` of the `drawn` voxels right.
    """
    labels, brightness = found.propagate(drawn, is_dark), drawn.mean(0)
    low = brightness.masked_fill(labels, torch.inf).kthvalue(STRAYS + 1).values
    high = -(-brightness).masked_fill(~labels, torch.inf).kthvalue(STRAYS + 1).values
    brightness = features.mean(0)
    dark = brightness < low
    uncertain = ((brightness >= low.minimum(high)) & (brightness <= high.maximum(low))).nonzero().T
    if uncertain.numel():
        points = features.gather(1, uncertain.expand(len(features), -1))
        dark[uncertain[0]] = found.propagate(points, is_dark)
    return dark


class OptimumPathForest(nn.Module):
    """Split off CSF and then GM from WM, by clustering a sample of the first channel.

    The posterior is the fraction of `votes` runs. Only the bias correction has a gradient. Against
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
        # The initial fit tells the order of the tissues, and how much of each to expect.
        fractions = scan.subsampled(3).initial_posterior().detach().sum((1, 2, 3))
        fractions = fractions / fractions.sum()
        subtle *= (levels[GM] - levels[CSF]).detach().sign()
        smooth *= (levels[WM] - levels[GM]).detach().sign()
        votes = image.new_zeros(3, subtle.shape[1])
        everywhere = torch.ones_like(votes[0], dtype=torch.bool)
        for _ in range(self.votes):
            # CSF is often a thin tail of the histogram, which only an even sample resolves.
            csf = self._split(subtle, float(fractions[CSF]), among=everywhere, evenness=1)
            grey = self._split(smooth, 1 - float(fractions[WM] / (~csf).float().mean()), among=~csf)
            votes += torch.stack([csf, grey, ~csf & ~grey])
        posterior = image.new_zeros(3, *image.shape).masked_scatter_(scan.mask, votes / self.votes)
        return Estimate(posterior, scan.mask, log_bias)

    def _field(self, scan: Scan) -> Tensor:
        """The log of the WM reference, as the first channel's bias field. Others keep theirs."""
        if self.reference is None:
            return torch.zeros_like(scan.log_bias)
        sign = (scan.levels[WM, 0] - scan.levels[GM, 0]).sign()
        # Section 2 asks that nothing be whiter than white matter, such as fat or vessels.
        plausible = scan.mask & (scan.on_grid(scan.tissue_prior[-1]) > 0.5)
        reference = (sign * self.reference(sign * scan.image[0], plausible, scan.spacing_mm)).log()
        reference = reference - (reference * scan.mask).sum() / scan.mask.sum()
        shape = coarser(scan.mask.shape, scan.spacing_mm, 3)
        return torch.cat([resize(reference[None], shape), resize(scan.log_bias[1:], shape)])

    def _split(
        self, features: Tensor, fraction: float, *, among: Tensor, evenness: float = 0
    ) -> Tensor:
        """Which voxels `among` (N,) lie in the darkest clusters, up to about `fraction` (3.3)."""
        voxels = among.nonzero()[:, 0]
        if len(voxels) <= max(self.neighbours):
            return among
        attempt = 0
        while True:
            drawn = features[:, voxels[torch.randint(len(voxels), (POOL,))]]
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
            miss, last = (darker - fraction).abs().min(0)
            patience = 1 + attempt // 20
            if miss <= self.tolerance * max(fraction, 0.2) * patience**2:
                dark = order[: int(last) + 1]
                # A cluster that spans two tissues can have the right size and the wrong voxels.
                brightness = drawn.mean(0)
                by_threshold = brightness < brightness.quantile(min(max(fraction, 0), 1))
                if (torch.isin(spread, dark) != by_threshold).float().mean() <= 0.2 * patience:
                    return among & _propagated(found, features, torch.isin(group, dark), drawn)
            attempt += 1
