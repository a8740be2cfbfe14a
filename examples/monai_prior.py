"""Put a MONAI network in the place of DMC-EM's prior, and train it through EM with your Trainer.

python examples/monai_prior.py [STEPS [COHORT.csv]]
"""

import sys
import tempfile
from pathlib import Path

import nibabel as nib
import pytorch_lightning as pl
import torch
from monai.networks.nets import SegResNet

import brainseg_torch as bs
from brainseg_torch.lightning import CohortDataModule, SegmenterModule
from brainseg_torch.simulation.demo_head import simulate_demo


class MonaiPrior(torch.nn.Module):
    """The atlas, corrected by a network that reads it beside the image."""

    def __init__(self) -> None:
        super().__init__()
        shape = {"blocks_down": (1, 1), "blocks_up": (1,)}
        self.network = SegResNet(in_channels=5, out_channels=4, **shape)

    def forward(self, scan: bs.Scan) -> torch.Tensor:
        scan = scan.averaged(2).corrected()
        atlas, (x, y, z) = scan.on_grid(scan.atlas), scan.mask.shape
        even = torch.nn.functional.pad(
            torch.cat([scan.image, atlas]), (0, z % 2, 0, y % 2, 0, x % 2)
        )
        return (atlas + 0.01).log() + self.network(even[None])[0, :, :x, :y, :z]


def demo_cohort(folder: Path) -> Path:
    for name, image in zip(("scan", "label"), simulate_demo(3), strict=True):
        nib.save(image, folder / f"{name}.nii")
    (folder / "cohort.csv").write_text("image,label\nscan.nii,label.nii\n")
    return folder / "cohort.csv"


if __name__ == "__main__":
    pl.seed_everything(0)
    steps = int(sys.argv[1]) if len(sys.argv) > 1 else 40
    # Your prior replaces the bundled one, and with it the weight that was learned for that.
    model = bs.load_model(prior=MonaiPrior())
    module = SegmenterModule(model, learning_rate=0.01, patch_mm=96)
    trainer = pl.Trainer(max_steps=steps, devices=1, logger=False, enable_checkpointing=False)
    with tempfile.TemporaryDirectory() as folder:
        table = sys.argv[2] if len(sys.argv) > 2 else demo_cohort(Path(folder))
        data = CohortDataModule(table, augmented_copies=0)
        (before,) = trainer.validate(module, datamodule=data, verbose=False)
        trainer.fit(module, datamodule=data)
        (after,) = trainer.validate(module, datamodule=data, verbose=False)
    print(f"Dice on the training scans: {before['val_dice']:.3f}, then {after['val_dice']:.3f}")
