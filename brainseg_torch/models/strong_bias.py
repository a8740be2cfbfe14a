"""A bias field so strong that it misleads the networks is divided out before they run again."""

from dataclasses import replace

from torch import Tensor, nn

from brainseg_torch.core.filters import pick
from brainseg_torch.core.scan import Scan
from brainseg_torch.core.volume import Volume
from brainseg_torch.models.prepared import Prepared
from brainseg_torch.preprocess.intensity import standardise


def bias_range(scan: Scan) -> Tensor:
    """The ratio of the 99th to the 1st percentile of the first channel's bias field."""
    field = scan.log_bias[0].detach()
    inside = field[pick(scan.mask, field.shape)].sort().values
    return (
        (inside[len(inside) * 99 // 100] - inside[len(inside) // 100]).exp()
        if len(inside)
        else field.new_ones(())
    )


def divide_out(image: Volume, field: Volume) -> Volume:
    """The image, standardised and divided by a log bias field that covers the brain's box."""
    gain = field.with_data((-field.data).exp()).onto(image).data
    return image.with_data(standardise(image.data[0]) * gain)


def with_removed_bias(prepared: Prepared, image: Volume, field: Volume) -> Prepared:
    """Record the log bias field that the first channel, `image`, was divided by."""
    grid = image.crop(prepared.box).with_data(prepared.scan.log_bias)
    other_channels = len(prepared.scan.image) - 1
    removed = nn.functional.pad(field.onto(grid).data, (0,) * 6 + (0, other_channels))
    return replace(prepared, removed_bias=removed)
