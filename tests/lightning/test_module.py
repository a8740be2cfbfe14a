"""The public modules under a user's own Trainer."""

import shutil

import nibabel as nib
import pytest
import pytorch_lightning as pl
import torch
import torchio as tio
from helpers import dice_of, voxels

import brainseg_torch as bs
from brainseg_torch.core.morphology import dilate
from brainseg_torch.lightning import CohortDataModule, SegmenterModule

QUIET = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
QUIET |= {"accelerator": "cpu", "enable_checkpointing": False, "num_sanity_val_steps": 0}


def test_fit_learns_a_protocol_that_validate_scores_and_predict_gives(cohort, tmp_path):
    """A lab that numbers in tens, and draws its GM a voxel further into the CSF."""
    label = nib.load(cohort.parent / "label1.nii")
    truth = torch.from_numpy(voxels(label))
    truth[dilate(truth == 2) & (truth == 1)] = 2
    nib.save(nib.Nifti1Image(10 * truth.numpy(), label.affine), tmp_path / "lab.nii")
    (table := tmp_path / "lab.csv").write_text(f"image,label\n{cohort.parent}/scan1.nii,lab.nii")
    data = CohortDataModule(table, classes={"wm": 30, "csf": 10, "gm": 20}, augmented_copies=0)
    module = SegmenterModule(bs.load_model(), learning_rate=0.02, patch_mm=90)
    extractor = [weight.clone() for weight in module.model.localiser.parameters()]
    trainer = pl.Trainer(max_steps=10, precision="bf16-mixed", **QUIET)
    (before,) = trainer.validate(module, datamodule=data, verbose=False)
    trainer.fit(module, datamodule=data)
    assert all(map(torch.equal, extractor, module.model.localiser.parameters()))
    assert all(weight.requires_grad for weight in module.parameters())
    (logged,) = trainer.validate(module, datamodule=data, verbose=False)
    assert logged["val_dice_gm"] > before["val_dice_gm"] + 0.005
    (result,) = trainer.predict(module, datamodule=data)
    scores = [logged[f"val_dice_{name}"] for name in result.classes]
    assert scores == pytest.approx(dice_of(result.labels, truth).tolist(), abs=0.01)
    bs.save_model(module.model, tmp_path / "m.safetensors")
    saved = bs.load_model(tmp_path / "m.safetensors")
    torch.testing.assert_close(saved.state_dict(), module.model.state_dict(), atol=0, rtol=0)


class Keep(pl.Callback):
    """Writes what each process found."""

    def __init__(self, folder):
        self.folder = folder

    def on_train_end(self, trainer, module):
        state = module.part.state_dict() | trainer.callback_metrics
        torch.save(state, self.folder / f"{trainer.global_rank}.pt")


def test_two_processes_learn_one_model_and_count_each_subject_once(cohort, tmp_path):
    shutil.copytree(cohort.parent, tmp_path, dirs_exist_ok=True)
    odd = tmp_path / "odd.csv"  # Three rows, so that the sampler must repeat one.
    odd.write_text(cohort.read_text() + "scan2.nii,label2.nii\n")
    data = CohortDataModule(cohort, validation=odd, augmented_copies=0)
    module = SegmenterModule(bs.load_model(method="hmrf-em"))
    options = {"devices": 2, "strategy": "ddp_spawn", "default_root_dir": tmp_path}
    pl.Trainer(max_epochs=2, callbacks=Keep(tmp_path), **options, **QUIET).fit(module, data)
    first, second = (torch.load(tmp_path / f"{rank}.pt", weights_only=True) for rank in (0, 1))
    assert first.pop("loss") != second.pop("loss")
    torch.testing.assert_close(first, second, atol=0, rtol=0)
    assert module.model.method.log_gains.all()
    (alone,) = pl.Trainer(**QUIET).validate(module, data, verbose=False)
    assert {name: float(first[name]) for name in alone} == pytest.approx(alone, abs=2e-4)


def test_a_users_transform_makes_the_copies_and_leaves_the_callers_seed(cohort, model, tmp_path):
    data = CohortDataModule(cohort, transform=tio.Flip(axes=0))
    examples, state = data.examples(model, tmp_path)[0], torch.get_rng_state()
    original, copy = examples[2], examples[3]
    assert len(examples) == 4 and torch.equal(torch.get_rng_state(), state)
    assert not torch.equal(original.labels, copy.labels)
    counts = [each.labels.flatten().bincount()[1:] for each in (original, copy)]
    assert torch.equal(*counts)


@pytest.mark.parametrize(
    ("method", "options", "cause"),
    [
        ("opf", {}, "nothing to learn"),
        ("dmc-em", {"classes": {"brain": [1, 2, 3]}}, r"names \['brain'\]"),
        ("dmc-em", {"classes": {"csf": 1, "gm": 2, "wm": 4}}, "label1.nii has labels .*: 3"),
        ("dmc-em", {"augmented_copies": -1}, "cannot be -1"),
    ],
)
def test_what_cannot_be_trained_is_named(method, options, cause, cohort):
    module = SegmenterModule(bs.load_model(method=method))
    with pytest.raises(bs.InputError, match=cause):
        pl.Trainer(max_steps=1, **QUIET).fit(module, CohortDataModule(cohort, **options))
