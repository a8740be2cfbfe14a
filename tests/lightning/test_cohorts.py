from pathlib import Path

import nibabel as nib
import pytest
import torch
from helpers import dice_of, summary_of, voxels

import brainseg_torch as bs
from brainseg_torch.cli.main import main
from brainseg_torch.io.configs import read_config, with_overrides
from brainseg_torch.io.images import read_image
from brainseg_torch.lightning.gradients.descent import segmentation_loss, softened, unrolled

PRIOR = "model.method.prior"
FEWER_TREES = [
    f"{PRIOR}.first.trees.trees=12",
    f"{PRIOR}.first.previous.trees.trees=4",
    f"{PRIOR}.second.widths=[8, 16]",
    "training.network_steps=10",
]
SMALL = {
    "train_boosting_em": [
        f"{PRIOR}.trees.depth=5",
        f"{PRIOR}.trees.stumps=3",
        "training.fine_tune_steps=2",
    ],
    "train_forest": [f"{PRIOR}.trees.depth=6", f"{PRIOR}.trees.trees=3"],
    "train_dmc_em": [f"{PRIOR}.widths=[8, 16]", "training.network_steps=20"],
    "train_best": FEWER_TREES,
    str(Path(__file__).parents[1] / "released/format1/train_best.yaml"): FEWER_TREES,
    "train_unet_prior": [
        "training.network_steps=20",
        "training.patch_mm=96",
        "training.fine_tune_steps=2",
    ],
}


def small(name, *more):
    few = ["training.voxels=20000", "training.class_weight_steps=20"]
    return with_overrides(read_config(name), [*few, *SMALL[name], *more])


@pytest.mark.parametrize("name", SMALL, ids=lambda name: name[-23:])
def test_every_recipe_learns_to_label_a_new_head(name, cohort, head, tmp_path):
    bs.train(small(name), cohort, tmp_path / "m.safetensors", progress=False)
    labels = bs.segment(head[0], model=tmp_path / "m.safetensors").labels.cpu()
    assert (dice_of(labels, voxels(head[1])) > torch.tensor([0.6, 0.8, 0.8])).all()


def test_a_sided_class_is_not_mirrored_and_em_helps_a_weak_prior(cohort, head, tmp_path):
    label = nib.load(cohort.parent / "label1.nii")
    sided = voxels(label)
    left = sided[: len(sided) // 2]
    left[left == 3] = 4
    nib.save(nib.Nifti1Image(sided, label.affine), tmp_path / "sided.nii")
    (table := tmp_path / "t.csv").write_text(f"image,label\n{cohort.parent}/scan1.nii,sided.nii")
    changes = [f"{PRIOR}={{type: atlas}}", "training.class_weight_steps=30", "classes.left_wm=4"]
    recipe = with_overrides(read_config("train_dmc_em"), changes)
    model = bs.train(recipe, table, tmp_path / "m.safetensors", progress=False)
    here, there = (half.sum() for half in model.atlas.probabilities[4].chunk(2))
    assert max(here, there) > 10 * min(here, there)
    full = dice_of(bs.segment(head[0], model=model).labels.cpu().clamp_max(3), voxels(head[1]))
    for weights in model.method.weights.parameters():
        weights.data.zero_()
    alone = dice_of(bs.segment(head[0], model=model).labels.cpu().clamp_max(3), voxels(head[1]))
    assert (full > alone + 0.03).all()


def test_the_command_learns_own_classes_repeats_with_a_seed_and_checks_channels(
    cohort, scan_file, tmp_path, capsys
):
    recipe = tmp_path / "r.yaml"
    recipe.write_text(
        "classes: {tissue: [2, 3], fluid: 1}\nmodel:\n  method:\n    type: classifier\n"
        "    prior: {type: trees, features: boxes, trees: {type: forest, trees: 2, depth: 5}}\n"
    )
    train = ["train", "--config", str(recipe), "--cohort", str(cohort), "--quiet", "--seed", "3"]
    train += ["--set", "training.voxels=9000"]
    first, second = tmp_path / "a.safetensors", tmp_path / "b.safetensors"
    assert main([*train, "-o", str(first)]) == 0
    assert main([*train, "-o", str(second), "--folds", "2"]) == 0
    assert first.read_bytes() == second.read_bytes()
    header, *rows = (line.split() for line in capsys.readouterr().out.splitlines())
    assert header == ["Dice", "tissue", "fluid"] and len(rows) == 3 and float(rows[-1][1]) > 0.85
    segment = ["segment", str(scan_file), "--model", str(first), "-o", str(tmp_path)]
    assert main(segment) == 0
    volumes = summary_of(tmp_path / "head")["volumes_ml"]
    assert (
        volumes["tissue"] > 2 * volumes["fluid"] and (tmp_path / "head/pve_fluid.nii.gz").exists()
    )
    assert main([*segment, "--with", str(scan_file), "--overwrite"]) == 1
    assert "2 channel(s), and the model was trained on 1" in capsys.readouterr().err


def test_every_problem_is_listed_at_once_and_the_old_model_stays(cohort, tmp_path):
    at = cohort.parent
    labels = nib.load(at / "label1.nii")
    nib.save(nib.Nifti1Image(voxels(labels) * 7, labels.affine), tmp_path / "sevens.nii")
    rows = [
        f"gone.nii,{at}/label1.nii",
        f"{at}/scan1.nii,{at}/label2.nii",
        f"{at}/scan1.nii,sevens.nii",
    ]
    (tmp_path / "t.csv").write_text("\n".join(["image,label", *rows]))
    (out := tmp_path / "m.safetensors").write_text("old")
    with pytest.raises(bs.InputError, match=r"(?s)gone.nii does not.*another grid.*: 7, 14, 21"):
        bs.train("train_best", tmp_path / "t.csv", out)
    assert out.read_text() == "old"


def test_a_gradient_reaches_every_parameter_of_dmc_em(head):
    model = bs.load_model(
        config=with_overrides(read_config("boosting_trees"), ["method.iterations=2"])
    )
    with torch.no_grad():
        prepared = model.prepare([read_image(head[0]).volume])
        scan = model.normalise(prepared.scan)
    with softened(model.method.prior, 0.02):
        probabilities = unrolled(model.method, scan, scan.on_grid(model.method.prior(scan)))
    labels = torch.from_numpy(voxels(head[1]))[prepared.box]
    segmentation_loss(probabilities, labels, scan.mask).backward()
    gradients = {name: weight.grad for name, weight in model.method.named_parameters()}
    gains = ["log_gains", "spatial.log_gains", "bias.log_gain"]
    assert set(gradients) == {"prior.trees.threshold", "prior.trees.leaves", *gains}
    assert all(gradient.isfinite().all() and gradient.any() for gradient in gradients.values())
    assert all(gradients[name].all() for name in gains)
