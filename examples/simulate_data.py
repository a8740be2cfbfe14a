"""Write the simulated data that the manual's tutorials use, into the current folder.

python examples/simulate_data.py {scan,cohort,labelled,noisy} [--mm VOXEL_SIZE] [--subjects N]
"""

import argparse
from dataclasses import replace
from functools import cache
from pathlib import Path

import nibabel as nib
import numpy as np
import torch
from pydicom import Dataset, uid
from scipy import ndimage

from brainseg_torch.models.files import BUNDLED
from brainseg_torch.simulation.headmaps import DISTANCES, LAYERS, MATERIAL, HeadMap, encode_head
from brainseg_torch.simulation.simulator import HeadSimulator

FIELD_OF_VIEW_MM = (180, 220, 190)
# The labels of background, outer CSF, ventricles, cortex, deep GM and WM.
TISSUES = np.array([0, 1, 1, 2, 2, 3], np.uint8)
VENTRICLES_ONLY = np.array([0, 0, 1, 2, 2, 3], np.uint8)


@cache
def anatomy() -> HeadMap:
    materials = np.ascontiguousarray(nib.load(BUNDLED / "demo_head.nii.gz").dataobj)
    return encode_head(torch.from_numpy(materials))


def with_frontal_atrophy(head: HeadMap, severity: float) -> HeadMap:
    """Turn that share of the frontal cortex's outermost millimetre into CSF."""
    materials = head.materials().numpy()
    outermost = ndimage.binary_dilation(materials == MATERIAL["csf"])
    outermost &= materials == MATERIAL["cortex"]
    outermost[:, : int(head.centre[1]) + 10] = False
    lost = outermost & (np.random.default_rng(0).random(outermost.shape, np.float32) < severity)
    csf = MATERIAL["csf"] * DISTANCES * LAYERS
    return replace(head, codes=head.codes.masked_fill(torch.from_numpy(lost), csf))


def simulate(head: HeadMap, mm: float, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """A T1-weighted scan and its true classes. The seed varies the shape, pose and contrast."""
    x, y, z = (round(size / mm) for size in FIELD_OF_VIEW_MM)
    scan = HeadSimulator(seed, tidy=True)(head, (x, y, z), mm, contrast="T1")
    return 1000 * scan.image.numpy(), scan.fractions.numpy().argmax(0)


def save(voxels: np.ndarray, mm: float, path: str) -> None:
    Path(path).parent.mkdir(exist_ok=True)
    nib.save(nib.Nifti1Image(voxels, np.diag([mm, mm, mm, 1.0])), path)


def save_dicom(voxels: np.ndarray, mm: float, folder: Path) -> None:
    """One file per axial slice. DICOM's first two axes point the other way from NIfTI's."""
    folder.mkdir(exist_ok=True)
    tags = {
        "SOPClassUID": uid.MRImageStorage,
        "SeriesInstanceUID": uid.generate_uid(),
        "Modality": "MR",
        "SeriesNumber": 2,
        "SeriesDescription": "t1_mprage",
        "ImageType": ["ORIGINAL", "PRIMARY", "M"],
        "ImageOrientationPatient": [1, 0, 0, 0, 1, 0],
        "PixelSpacing": [mm, mm],
    }
    for index, plane in enumerate(voxels[::-1, ::-1].T.round().astype(np.uint16)):
        file = Dataset()
        file.update(tags | {"InstanceNumber": index, "ImagePositionPatient": [0, 0, index * mm]})
        file.set_pixel_data(plane, "MONOCHROME2", 16)
        file.save_as(folder / f"IM{index:04}", enforce_file_format=True)


def write_scan(mm: float) -> None:
    """A DICOM export, and the same head with the top of its brain outside the field of view."""
    voxels, _ = simulate(anatomy(), mm, seed=0)
    save_dicom(voxels, mm, Path("export"))
    save(voxels[:, :, : round(135 / mm)], mm, "cropped.nii.gz")


def write_cohort(mm: float, subjects: int) -> None:
    """People from 20 to 80 years of age, whose frontal cortex thins with age."""
    rows = ["subject,image,age,site"]
    for number, age in enumerate(np.linspace(20, 80, subjects).round(), 1):
        name, head = f"sub-{number:02}", with_frontal_atrophy(anatomy(), (age - 20) / 60)
        save(simulate(head, mm, seed=number)[0], mm, f"scans/{name}.nii.gz")
        rows.append(f"{name},scans/{name}.nii.gz,{age:.0f},{'AB'[number % 2]}")
    Path("cohort.csv").write_text("\n".join(rows) + "\n")


def write_labelled(mm: float, subjects: int, labels: np.ndarray, noise: float) -> None:
    """Labelled scans: the first half to train on, and the rest to test on."""
    rows = []
    for number in range(1, subjects + 1):
        name, (voxels, classes) = f"lab-{number:02}", simulate(anatomy(), mm, seed=number)
        voxels += noise * np.random.default_rng(number).standard_normal(voxels.shape, np.float32)
        save(abs(voxels), mm, f"scans/{name}.nii.gz")
        save(labels[classes], mm, f"labels/{name}.nii.gz")
        rows.append(f"{name},scans/{name}.nii.gz,labels/{name}.nii.gz\n")
    for table, part in (("train", rows[: subjects // 2]), ("test", rows[subjects // 2 :])):
        Path(f"{table}.csv").write_text("subject,image,label\n" + "".join(part))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=("scan", "cohort", "labelled", "noisy"))
    parser.add_argument("--mm", type=float, default=1.5)
    parser.add_argument("--subjects", type=int, default=8)
    arguments = parser.parse_args()
    match arguments.what:
        case "scan":
            write_scan(arguments.mm)
        case "cohort":
            write_cohort(arguments.mm, arguments.subjects)
        case "labelled":
            write_labelled(arguments.mm, arguments.subjects, VENTRICLES_ONLY, noise=0)
        case "noisy":
            write_labelled(arguments.mm, arguments.subjects, TISSUES, noise=80)
