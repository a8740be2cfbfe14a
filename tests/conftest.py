import os
from pathlib import Path

import nibabel as nib
import pytest
import torch
from remembered import remembering

import brainseg_torch as bs
from brainseg_torch.core.filters import gaussian_blur
from brainseg_torch.core.memory import reuse_memory
from brainseg_torch.measures.cortex import tissues
from brainseg_torch.measures.mni import measure as mni
from brainseg_torch.models.segmenter import Segmenter
from brainseg_torch.simulation.demo_head import simulate_demo
from brainseg_torch.simulation.labelled_heads import LabelledHead, encode_labels

# With how many answers are kept. A prediction takes about 150 MB.
REMEMBERED = (Segmenter, "predict", 10), (Segmenter, "infer", 4), (mni, "match", 8)


def pytest_configure():
    reuse_memory()  # As the command does.
    if "PYTEST_XDIST_WORKER" in os.environ:  # The workers share the cores.
        os.environ["OMP_NUM_THREADS"] = os.environ["ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS"] = "1"
        torch.set_num_threads(1)


@pytest.fixture(autouse=True, scope="session")
def each_head_is_predicted_once():
    with pytest.MonkeyPatch.context() as patch:
        for owner, name, kept in REMEMBERED:
            patch.setattr(owner, name, remembering(getattr(owner, name), kept))
        yield


@pytest.fixture
def predicted_anew(monkeypatch):
    """For a test of whether two runs agree."""
    for owner, name, _ in REMEMBERED:
        monkeypatch.setattr(owner, name, getattr(owner, name).__wrapped__)


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture(scope="session")
def data():
    folder = Path(os.environ.get("BRAINSEG_DATA", Path(__file__).parents[2] / "shared/data"))
    if not folder.is_dir():
        (pytest.fail if os.environ.get("CI") else pytest.skip)(
            f"{folder} is missing: set BRAINSEG_DATA"
        )
    return folder


@pytest.fixture(scope="session")
def head():
    """A simulated T1 head at 2.5 mm, and its true labels."""
    return simulate_demo(2.5)


@pytest.fixture(scope="session")
def scan_file(head, tmp_path_factory):
    path = tmp_path_factory.mktemp("head") / "head.nii.gz"
    nib.save(head[0], path)
    return path


@pytest.fixture(scope="session")
def model():
    return bs.load_model()


@pytest.fixture(scope="session")
def result(head, model):
    return bs.segment(head[0], model=model)


@pytest.fixture(scope="session")
def fine_head():
    """Just fine enough for surfaces."""
    return simulate_demo(2.0)


@pytest.fixture(scope="session")
def measured(fine_head, model):
    """The 2 mm head is meshed as it is, which is quick, and makes its cortex too thick."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(tissues, "NEAR_1_MM", (0.8, 2.1))
        return bs.segment(fine_head[0], model=model, measure="cortex", atlas="desikan")


@pytest.fixture(scope="session")
def measured_folder(measured, tmp_path_factory):
    """Copy it before you change it."""
    measured.save(folder := tmp_path_factory.mktemp("surfaces") / "sub-01_T1w")
    return folder


@pytest.fixture(scope="session")
def ball():
    """A labelled head: two hemispheres in a skull, with a thalamus each, and a T1."""
    points = torch.stack(torch.meshgrid(*[torch.arange(64) - 31.5] * 3, indexing="ij"))
    radius, right = points.norm(dim=0), points[0] > 0
    numbers = torch.zeros(64, 64, 64, dtype=torch.long)
    shells = {30: (515, 515), 27: (24, 24), 24: (3, 42), 20: (2, 41), 9: (10, 49)}
    for most, pair in shells.items():
        numbers[radius < most] = torch.tensor(pair)[right.long()][radius < most]
    numbers[(points[0].abs() < 2) & (radius < 24) & (radius > 9)] = 24
    solid, white = (
        ~torch.isin(numbers, torch.tensor([0, 24, 515])),
        (numbers == 2) | (numbers == 41),
    )
    scan = gaussian_blur(0.2 * (numbers > 0) + 0.6 * solid + 0.5 * white, (0.5,) * 3)
    return LabelledHead(encode_labels(numbers, meninges=True), [scan], [(1, 1, 1)])


@pytest.fixture(scope="session")
def cohort(tmp_path_factory):
    """A table of two labelled heads with different voxel sizes and orientations."""
    folder = tmp_path_factory.mktemp("cohort")
    for seed, mm in ((1, 3.0), (2, 3.5)):
        for name, image in zip(("scan", "label"), simulate_demo(mm, seed=seed), strict=True):
            turned = image.as_reoriented([[2, 1], [0, -1], [1, 1]]) if seed == 2 else image
            nib.save(turned, folder / f"{name}{seed}.nii")
    table = folder / "cohort.csv"
    table.write_text("image,label\nscan1.nii,label1.nii\nscan2.nii,label2.nii\n")
    return table
