"""Probabilities that are right as often as they say."""

from torch import Tensor

from brainseg_torch.core.scan import Scan

TAIL_POWER = 6


def tempered(scan: Scan, posterior: Tensor, temperature: float) -> Tensor:
    """A posterior (K, X, Y, Z) with its log odds divided by a temperature, and the large ones more.

    A vessel or a membrane is no tissue at all, so gross errors have a heavy tail.
    """

    def within(part: Scan) -> Tensor:
        log = (part.on_grid(posterior) + 1e-20).log_()
        gaps = (log.amax(0) - log).div_(temperature * TAIL_POWER)
        odds = gaps.add_(1).reciprocal().square().pow(TAIL_POWER // 2)
        return odds * (part.mask / odds.sum(0))

    return scan.by_slab(within, 0)
