"""Run the manual's `python` and `sh` blocks, and load its `yaml` ones."""

import re
import shutil

import nibabel as nib
import pytest
import yaml
from helpers import voxels
from run_page import ROOT, blocks, run_page

import brainseg_torch as bs
from brainseg_torch.lightning.recipe import read_recipe
from brainseg_torch.simulation.demo_head import simulate_demo

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def code_in(page, *languages):
    return [block.code for block in blocks(page) if block.language in languages]


@pytest.mark.parametrize(
    "page", [p for p in PAGES if code_in(p, "python", "sh")], ids=lambda p: p.name
)
def test_the_examples_run(page, head, cohort, tmp_path, monkeypatch):
    shutil.copytree(cohort.parent, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    brain = nib.Nifti1Image(voxels(head[0]) * (voxels(head[1]) > 0), head[0].affine)
    images = {"T1w": head[0], "truth": head[1], "brain": brain, "T2w": simulate_demo(2.5, "T2")[0]}
    for name, image in images.items():
        nib.save(image, f"{name}.nii.gz")
    run_page(page)


def test_the_configs_load():
    paper = yaml.safe_load(code_in(ROOT / "docs/segmenting.md", "yaml")[0])
    assert bs.load_model(config=paper).settings["method"]["spatial"]["type"] == "icm"
    classes = yaml.safe_load(code_in(ROOT / "docs/training.md", "yml")[0])
    assert read_recipe(classes).numbering()[49] == 3


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []
