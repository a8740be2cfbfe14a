"""Whether a scan has been skull-stripped."""

from torch import Tensor

from brainseg_torch.core.filters import coarser, pick
from brainseg_torch.core.morphology import dilate
from brainseg_torch.core.volume import Volume

SHELL_MM = 3


def is_stripped(image: Volume, brain: Tensor) -> bool:
    """Whether one value fills half of a shell 6 to 12 mm outside the `brain`.

    That mask (X, Y, Z) covers the image's view, at any resolution.
    """
    shape = coarser(image.shape, image.spacing_mm, SHELL_MM)
    brain = pick(brain, shape)
    shell = pick(image.data[0], shape)[dilate(brain, 4) & ~dilate(brain, 2)]
    # A value that fills half of the shell is its median.
    return not len(shell) or bool((shell == shell.median()).float().mean() >= 0.5)
