"""The first bundled model's network, which labels the structures of an extracted brain."""

from collections.abc import Mapping

import torch
from torch import Tensor, nn

from brainseg_torch.core.anatomy import LEFT, PARTS
from brainseg_torch.core.filters import resize
from brainseg_torch.core.morphology import bounding_box
from brainseg_torch.core.nested import unknown
from brainseg_torch.core.volume import Volume, transform
from brainseg_torch.nn.unet import ResidualUNet
from brainseg_torch.preprocess.intensity import network_input

CLOSEST_MM = 1.4  # It was trained on voxels from this size to 2 mm.
RADIUS_MM = 50  # Positions are in units of this.
CENTRE_MM, HALF_WIDTH_MM = (0, 8, -8), (50, 52, 44)  # Of the deep brain, in the atlas.
FADE_VOXELS = 5  # The network is least sure at the edges of what it sees.
SIDE_PER_MM = 0.5  # Log odds of the left side, per millimetre from the atlas's midline.


def structure_input(image: Tensor, inside: Tensor, position_mm: Tensor) -> Tensor:
    """(5, X, Y, Z): two normalisations of a skull-stripped image, then the position."""
    return torch.cat([network_input(image, inside), position_mm / RADIUS_MM])


def masked(image: Volume, mask: Tensor) -> Volume:
    """The first channel with zeros outside the mask, and the mask."""
    inside = mask.to(image.data.dtype)
    return image.with_data(torch.stack([image.data[0] * inside, inside]))


def _fade(shape: torch.Size, like: Tensor) -> Tensor:
    ramps = (torch.arange(size).to(like) for size in shape)
    x, y, z = (((ramp.minimum(ramp.flip(0)) - 1) / FADE_VOXELS).clamp(0, 1) for ramp in ramps)
    return x[:, None, None] * y[:, None] * z


class StructureNetwork(nn.Module):
    """Takes the skull-stripped brain, and each voxel's coordinates in the atlas.

    Its classes do not tell left from right. The hemisphere follows from the position, and so from
    the scan's header: the network only adjusts the midline. `log_odds` widens or narrows
    structures, by their keys in `PARTS`.
    """

    offsets: Tensor

    def __init__(self, *, log_odds: Mapping[str, float] | None = None) -> None:
        super().__init__()
        for name in (log_odds or {}).keys() - PARTS.keys():
            raise unknown("structure", name, PARTS)
        offsets = [(log_odds or {}).get(name, 0.0) for name in PARTS]
        self.register_buffer(
            "offsets", torch.tensor(offsets)[:, None, None, None], persistent=False
        )
        self.network = ResidualUNet(inputs=5, widths=(16, 32, 48, 80), classes=LEFT + 1)

    def logits(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """Of the parts (B, P, X, Y, Z) and the left side (B, X, Y, Z), from `structure_input`."""
        # The network's own padding of zeros would look like tissue in the middle of the atlas.
        x, y, z = inputs.shape[2:]
        ends = [n for size in (z, y, x) for n in (0, -size % 2 ** len(self.network.down))]
        padded = nn.functional.pad(inputs, ends, "replicate") if any(ends) else inputs
        found = self.network(padded)[..., :x, :y, :z]
        return found[:, :LEFT], found[:, LEFT] - inputs[:, 2] * (RADIUS_MM * SIDE_PER_MM)

    def forward(self, brain: Volume, to_atlas: Tensor, *, mirrored: bool = False) -> Tensor:
        """The anatomy (P + 1, X, Y, Z): each part's probability, and then that of the left side.

        `brain` is what `masked` returns, in voxels of 1.4 to 2 mm. The network may be shown its
        `mirrored` image, for test-time augmentation.
        """
        position = transform(to_atlas, brain.points_mm())
        data = brain.data
        if mirrored:
            data, position = data.flip(1), torch.cat([-position[:1], position[1:]]).flip(1)
        parts, left = self.logits(structure_input(data[0], data[1], position)[None])
        logits = parts[0] + self.offsets
        anatomy = torch.cat([logits.softmax(0), (-left if mirrored else left).sigmoid()])
        return anatomy.flip(1) if mirrored else anatomy

    def refined(self, brain: Volume, anatomy: Tensor, to_atlas: Tensor) -> Tensor:
        """The anatomy in finer voxels: in the deep brain, its mean with two magnified views."""
        brain = brain.resampled(CLOSEST_MM)
        anatomy = resize(anatomy, brain.shape).clone()
        position = transform(to_atlas.detach(), brain.points_mm()).movedim(0, 3)
        offset = (position - position.new_tensor(CENTRE_MM)).abs()
        deep = (offset < position.new_tensor(HALF_WIDTH_MM)).all(3) & (brain.data[1] > 0)
        if not deep.any():
            return anatomy
        crop = brain.crop(box := bounding_box(deep))
        views = sum(self(crop, to_atlas, mirrored=flip)[:LEFT] for flip in (False, True))
        first = anatomy[:LEFT, *box].clone()
        anatomy[:LEFT, *box] = first + _fade(crop.shape, first) * ((first + views) / 3 - first)
        return anatomy
