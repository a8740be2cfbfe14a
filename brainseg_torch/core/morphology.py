"""Binary shapes on a voxel grid."""

import torch
from torch import Tensor

Box = tuple[slice, slice, slice]


def dilate(mask: Tensor, steps: int = 1) -> Tensor:
    """Dilate a boolean (X, Y, Z) mask. Every third step is 26-connected, to approximate a ball."""
    for step in range(steps):
        grown = mask.clone()
        for axis, size in enumerate(mask.shape):
            source = grown.clone() if step % 3 == 1 else mask
            grown.narrow(axis, 1, size - 1).logical_or_(source.narrow(axis, 0, size - 1))
            grown.narrow(axis, 0, size - 1).logical_or_(source.narrow(axis, 1, size - 1))
        mask = grown
    return mask


def erode(mask: Tensor, steps: int = 1) -> Tensor:
    """Erode a mask. It is not eroded from the edge of the grid."""
    return ~dilate(~mask, steps)


def largest_component(mask: Tensor) -> Tensor:
    """The largest connected component of a coarse mask, with its holes filled."""
    import cc3d

    piece = cc3d.largest_k(mask.cpu().numpy(), k=1, connectivity=6) > 0
    padded = torch.nn.functional.pad(torch.from_numpy(piece), (1,) * 6)
    outside = cc3d.connected_components((~padded).numpy(), connectivity=6)
    return torch.from_numpy(outside != outside[0, 0, 0])[1:-1, 1:-1, 1:-1].to(mask.device)


def bounding_box(mask: Tensor, margin: tuple[int, ...] = (0, 0, 0)) -> Box:
    """The slices that hold every true voxel of a mask that has some, plus a margin in voxels."""
    counts = mask.view(torch.uint8)
    plane = counts.amax(0)
    profiles = torch.cat([counts.amax((1, 2)), plane.amax(1), plane.amax(0)]).tolist()
    slices = []
    for size, extra in zip(mask.shape, margin, strict=True):
        filled = [index for index, is_filled in enumerate(profiles[:size]) if is_filled]
        slices.append(slice(max(filled[0] - extra, 0), min(filled[-1] + 1 + extra, size)))
        del profiles[:size]
    return slices[0], slices[1], slices[2]


def components(mask: Tensor) -> Tensor:
    """Label a mask's 26-connected components, from 1."""
    import cc3d

    pieces = cc3d.connected_components(mask.cpu().contiguous().numpy(), connectivity=26)
    return torch.from_numpy(pieces.astype("i8")).to(mask.device)


def seeded_pieces(mask: Tensor, seeds: Tensor, fewest_voxels: float) -> Tensor:
    """The mask's connected components that contain a seed and have at least `fewest_voxels`."""
    pieces = components(mask)[mask]
    is_seeded = torch.isin(pieces, pieces[seeds[mask]].unique())
    return mask.masked_scatter(mask, is_seeded & (pieces.bincount()[pieces] >= fewest_voxels))
