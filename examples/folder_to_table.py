"""From a folder of scans, through a `DataLoader`, to a table of volumes, on any device.

python examples/folder_to_table.py FOLDER TABLE.csv [BATCH_SIZE [WORKERS]]
"""

import csv
import sys
from pathlib import Path

import nibabel as nib
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from brainseg_torch.nn import Tissues

Item = tuple[str, Tensor, Tensor]


class Scans(Dataset[Item]):
    """Each NIfTI file's name, image (1, X, Y, Z) and affine."""

    def __init__(self, folder: Path) -> None:
        self.paths = sorted([*folder.glob("*.nii"), *folder.glob("*.nii.gz")])

    def __len__(self) -> int:
        return len(self.paths)

    def __getitem__(self, index: int) -> Item:
        scan = nib.squeeze_image(nib.load(self.paths[index]))
        image = torch.from_numpy(scan.get_fdata(dtype="float32"))[None]
        return self.paths[index].name, image, torch.from_numpy(scan.affine)


def padded(items: list[Item]) -> tuple[tuple[str, ...], Tensor, Tensor]:
    """One batch from scans of any shapes. Zeros at the ends leave the affines as they are."""
    names, images, affines = zip(*items, strict=True)
    shape = (max(sizes) for sizes in zip(*(image.shape for image in images), strict=True))
    batch = torch.zeros(len(images), *shape)
    for row, image in zip(batch, images, strict=True):
        row[tuple(map(slice, image.shape))] = image
    return names, batch, torch.stack(affines)


def main(folder: str, table: str, batch_size: str = "2", workers: str = "1") -> None:
    if not len(scans := Scans(Path(folder))):
        sys.exit(f"{folder} holds no .nii or .nii.gz file.")
    is_cuda = torch.cuda.is_available()
    device = "cuda" if is_cuda else "mps" if torch.backends.mps.is_available() else "cpu"
    layer = Tissues().to(device)
    options = {"num_workers": int(workers), "collate_fn": padded, "pin_memory": is_cuda}
    with Path(table).open("w", newline="") as file, torch.inference_mode():
        rows = csv.writer(file)
        rows.writerow(["scan", *(f"{name}_ml" for name in layer.model.classes)])
        for names, images, affines in DataLoader(scans, int(batch_size), **options):
            fractions = layer(images.to(device, non_blocking=True), affines).fractions
            volumes_ml = fractions.sum((2, 3, 4)).cpu() * affines.det().abs()[:, None] / 1000
            for name, volumes in zip(names, volumes_ml.tolist(), strict=True):
                rows.writerow([name, *(f"{ml:.1f}" for ml in volumes)])


if __name__ == "__main__":
    main(*sys.argv[1:]) if 3 <= len(sys.argv) <= 5 else sys.exit(__doc__)
