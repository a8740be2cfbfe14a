"""What the reader of each file format returns."""

from typing import NamedTuple

import numpy as np
from nibabel.spatialimages import SpatialImage

LPS_TO_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])


class Opened(NamedTuple):
    """An image, with notes on how it was chosen or assembled, and any warnings."""

    image: SpatialImage
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
