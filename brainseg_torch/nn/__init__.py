"""Every stage as a `torch.nn.Module` on plain batches, and `Tissues`, the whole model as a layer.

The stages take float32 or float64 tensors (B, C, X, Y, Z), and treat each head on its own.
"""

from typing import Any

from brainseg_torch.core.lazy import load_name

# Loaded on first use: the layers below import parts of this package, and `Tissues` imports them.
_HOMES = {
    "Tissues": "transforms.layer",
    "TissueMaps": "transforms.layer",
    "PriorNetwork": "nn.prior_network",
    "HaarFeatures": "nn.features.haar",
    "BoostedStumps": "nn.priors.trees",
    "BoostingTree": "nn.priors.trees",
    "Forest": "nn.priors.trees",
    "GaussianMixture": "nn.likelihoods.gaussian",
    "MixtureFit": "nn.likelihoods.gaussian",
    "ParzenDensity": "nn.likelihoods.parzen",
    "MeanField": "nn.spatial.mrf",
    "MarkovChain": "nn.spatial.chain",
    "BiasField": "nn.bias.basis",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    return load_name(__name__, _HOMES, name)
