"""Uses the whole public interface of its release. Never edit it."""

import dataclasses
import shlex

import nibabel as nib
import numpy as np
import torch
import torchio as tio
from monai.transforms import LoadImaged

import brainseg_torch as bs
from brainseg_torch.cli import fast, main
from brainseg_torch.core.scan import Scan
from brainseg_torch.models.settings import TYPES
from brainseg_torch.transforms.monai import CorrectBiasd, Segmentd
from brainseg_torch.transforms.torchio import CorrectBias, Segment


class Prior(torch.nn.Module):
    def forward(self, scan):
        assert isinstance(scan, bs.Scan) and bs.Scan is Scan
        names = "image mask spacing_mm sketch atlas position log_bias levels tissues".split()  # noqa: SIM905
        copy = Scan(*(getattr(scan, name) for name in names))
        small = dataclasses.replace(copy, mask=copy.mask).averaged(6).corrected()
        assert small.deep_share().shape == small.in_ventricle().shape == small.mask.shape
        assert len(small.subsampled(9).first_posterior()) == 3
        assert small.crop((slice(0, 4),) * 3).by_slab(lambda part: part.image, 0).shape[1] == 4
        return (small.on_grid(small.atlas) + 0.01).log()


class Likelihood(torch.nn.Module):
    def forward(self, scan, posterior, previous):
        self.means = (posterior * scan.image).sum((1, 2, 3)) / posterior.sum((1, 2, 3))
        return self

    def log_density(self, scan):
        return -40 * (scan.image - self.means[:, None, None, None]) ** 2


class Spatial(torch.nn.Module):
    def forward(self, logits, scan, variance):
        return logits.softmax(0) * scan.mask


class Bias(torch.nn.Module):
    def forward(self, residual, precision, spacing_mm):
        return 0 * residual


parts = {"prior": Prior(), "likelihood": Likelihood(), "spatial": Spatial(), "bias": Bias()}
assert bs.segment("scan1.nii", model=bs.load_model(**parts)).volumes_ml["gm"] > 400
assert bs.__version__ and "mean_field" in TYPES

truth = nib.load("label1.nii")
brain, hole = np.asarray(truth.dataobj) > 0, np.zeros(truth.shape, "u1")
hole[20:23, 30:33, 35:38] = 1
result = bs.segment(
    [nib.load("scan1.nii"), tio.ScalarImage("scan1.nii")],
    mask=truth,
    lesion=nib.Nifti1Image(hole, truth.affine),
    method="hmrf-em",
    config={"method": {"spatial": {"beta": 1.0}}},
    device="cpu",
    seed=1,
)
assert isinstance(result, bs.Result) and result.classes == ("csf", "gm", "wm")
assert result.labels.shape == result.mask.shape == brain.shape and result.affine.shape == (4, 4)
assert result.posteriors.shape == result.fractions.shape == (3, *brain.shape)
assert result.bias.shape == result.corrected.shape == (2, *brain.shape)
assert result.summary["warnings"] == result.warnings
result.save("saved", report=False, overwrite=True)

trees = {"type": "trees", "features": "boxes", "trees": {"type": "forest", "trees": 1, "depth": 4}}
recipe = {"model": {"method": {"type": "classifier", "prior": trees}}, "training": {"voxels": 5000}}
options = {"validation": "cohort.csv", "device": "cpu", "trust": False, "progress": False}
bs.save_model(bs.train(recipe, "cohort.csv", "a.safetensors", **options), "b.safetensors")
model = bs.load_model("b.safetensors", trust=False).to("cpu")

subject = tio.Subject(t1=tio.ScalarImage("scan2.nii"))
assert "t1_labels" in tio.Compose([Segment(model), CorrectBias(model=model)])(subject)
data = LoadImaged("t1")({"t1": "scan2.nii"})
assert "t1_labels" in CorrectBiasd("t1", model)(Segmentd(keys="t1", model=model)(data))

try:
    bs.segment("gone.nii")
    raise SystemExit("A missing file was not refused.")
except bs.InputError:
    pass

for line in (
    "segment scan1.nii --with scan1.nii --mask label1.nii --method hmrf-em -o one --no-report "
    "--set method.iterations=2 --device cpu --seed 1 --quiet --overwrite --trust --jobs 1",
    "segment --cohort cohort.csv --model b.safetensors -o many",
    "evaluate many/scan1 label1.nii --mask label1.nii --json",
):
    assert main.main(shlex.split(line)) == 0, line
stripped = np.asarray(nib.load("scan1.nii").dataobj) * brain
nib.save(nib.Nifti1Image(stripped, truth.affine), "brain.nii")
assert fast.main(shlex.split("-n 3 -t 1 -I 2 -O 1 -W 4 -l 40 -H 0.2 -bBgp -o x brain.nii")) == 0
