"""Run the manual's `python` and `sh` blocks, and load its `yaml` ones."""

import re
import runpy
import shlex
import shutil
from pathlib import Path

import nibabel as nib
import pytest
import yaml
from helpers import voxels

import brainseg_torch as bs
from brainseg_torch.cli import fast, main
from brainseg_torch.lightning.recipe import read_recipe
from brainseg_torch.simulation.demo_head import simulate_demo

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.S)


@pytest.mark.parametrize(
    "page", [p for p in PAGES if blocks(p, "(?:python|sh)")], ids=lambda p: p.name
)
def test_the_examples_run(page, head, cohort, tmp_path, monkeypatch):
    shutil.copytree(cohort.parent, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    brain = nib.Nifti1Image(voxels(head[0]) * (voxels(head[1]) > 0), head[0].affine)
    images = {"T1w": head[0], "truth": head[1], "brain": brain, "T2w": simulate_demo(2.5, "T2")[0]}
    for name, image in images.items():
        nib.save(image, f"{name}.nii.gz")
    for line in "".join(blocks(page, "sh")).splitlines():
        command, *words = shlex.split(line, comments=True)
        assert {"brainseg": main, "brainseg-fast": fast}[command].main(words) == 0
    for number, code in enumerate(blocks(page, "python")):
        script = Path("my_prior.py" if "class ConvPrior" in code else f"example{number}.py")
        script.write_text(code)
        runpy.run_path(script, run_name="__main__")


def test_the_configs_load():
    paper = yaml.safe_load(blocks(ROOT / "docs/segmenting.md", "yaml")[0])
    assert bs.load_model(config=paper).settings["method"]["spatial"]["type"] == "icm"
    classes = yaml.safe_load(blocks(ROOT / "docs/training.md", "yml")[0])
    assert read_recipe(classes).numbering()[49] == 3


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []
