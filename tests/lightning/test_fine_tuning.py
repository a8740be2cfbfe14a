import json
import shutil

import nibabel as nib
import pytest
import pytorch_lightning as pl
import torch
from helpers import voxels

import brainseg_torch as bs
from brainseg_torch.cli.main import main
from brainseg_torch.lightning import CohortDataModule, FineTuningModule, SyntheticHeads
from brainseg_torch.lightning.cohorts.labels import drawn_dice
from brainseg_torch.models.fine_tuned import channel_inputs, intensities, mirror_image
from brainseg_torch.simulation.demo_head import simulate_demo

QUIET = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
QUIET |= {"accelerator": "cpu", "enable_checkpointing": False, "num_sanity_val_steps": 0}


def sided(labels):
    """With the left half's WM as a class of its own."""
    left = labels[: len(labels) // 2]
    left[left == 3] = 4
    return labels


def test_the_command_learns_sided_classes_from_some_slices_of_an_nnunet_folder(
    cohort, head, model, tmp_path, monkeypatch, capsys
):
    for folder in ("imagesTr", "labelsTr"):
        (tmp_path / folder).mkdir()
    shutil.copy(cohort.parent / "scan1.nii", tmp_path / "imagesTr/a_0000.nii")
    label = nib.load(cohort.parent / "label1.nii")
    drawn = sided(voxels(label)) * (torch.arange(label.shape[2]) % 4 == 0).numpy()
    nib.save(nib.Nifti1Image(drawn, label.affine), tmp_path / "labelsTr/a.nii")
    names = {"background": 0, "CSF": 1, "GM": 2, "right WM": 3, "left WM": 4}
    about = {"channel_names": {"0": "T1"}, "labels": names, "file_ending": ".nii"}
    (tmp_path / "dataset.json").write_text(json.dumps(about))
    seen = []

    def note(module, batch, _):
        workers = module.trainer.train_dataloader.num_workers
        seen.append((len(batch[0]), workers, module.trainer.precision))

    monkeypatch.setattr(FineTuningModule, "on_train_batch_start", note)
    options = "network_steps=6", "batch_size=3", "workers=1", "precision=32", "patch_mm=32"
    words = ["train", "--config=train_fine_tune", f"--cohort={tmp_path}", "--quiet", "--device=cpu"]
    out = tmp_path / "m.safetensors"
    assert main([*words, f"--out={out}", *(f"--set=training.{each}" for each in options)]) == 0
    assert "warning: Empty slices count as not drawn" in capsys.readouterr().err
    assert seen == [(3, 1, "32-true")] * 6
    tuned = bs.load_model(out)
    assert (
        tuned.classes == ("csf", "gm", "right_wm", "left_wm") and not tuned.method.prior.symmetric
    )
    torch.testing.assert_close(tuned.prior_network.state_dict(), model.prior_network.state_dict())
    found, truth = bs.segment(head[0], model=tuned), torch.from_numpy(sided(voxels(head[1])))
    assert (drawn_dice(found.labels.cpu(), truth, 4) > torch.tensor([0.6, 0.8, 0.8, 0.8])).all()
    torch.testing.assert_close(found.fractions, found.posteriors)


@pytest.fixture(scope="module")
def tuned(cohort, tmp_path_factory):
    """Under a user's Trainer, on a T1 and a T2, with the logged scores."""
    folder = tmp_path_factory.mktemp("tuned")
    nib.save(simulate_demo(3.0, "T2", seed=1)[0], folder / "T2.nii")
    row = f"{cohort.parent}/scan1.nii,T2.nii,{cohort.parent}/label1.nii"
    (folder / "t.csv").write_text(f"image,image2,label\n{row}")
    data = CohortDataModule(folder / "t.csv", augmented_copies=0, mirror=True, batch_size=1)
    module, trainer = FineTuningModule(channels=2, patch_mm=32), pl.Trainer(max_steps=5, **QUIET)
    trainer.fit(module, datamodule=data)
    (scores,) = trainer.validate(module, datamodule=data, verbose=False)
    bs.save_model(module.model, folder / "m.safetensors")
    return bs.load_model(folder / "m.safetensors"), scores, folder


def test_a_users_trainer_starts_from_the_bundled_network_and_moves_every_layer(tuned, model):
    tuned, scores, _ = tuned
    assert tuned.method.prior.symmetric
    assert scores["val_dice_csf"] > 0.6 and min(scores["val_dice_gm"], scores["val_dice_wm"]) > 0.8
    own = tuned.method.prior.unet.state_dict()
    for name, bundled in model.prior_network.unet.state_dict().items():
        assert 0 < (own[name][tuple(map(slice, bundled.shape))] - bundled).abs().max() < 0.02
    assert own["stem.weight"][:, 16:].any()
    assert tuned.method.prior.voxel_mm == pytest.approx((3, 3, 3))


def test_the_inputs_give_their_voxels_and_their_mirror_image():
    image = 1 + 0.1 * torch.rand(2, 8, 6, 4, generator=torch.Generator().manual_seed(0))
    brain, position = torch.ones(4, 3, 2), torch.randn(3, 4, 3, 2)
    inputs = channel_inputs(image, brain, position, (1, 1, 2))[None]
    swapped = position.flip(1) * torch.tensor([-1, 1, 1]).view(3, 1, 1, 1)
    mirrored = channel_inputs(image.flip(1), brain, swapped, (1, 1, 2))[None]
    torch.testing.assert_close(mirror_image(inputs), mirrored, atol=1e-3, rtol=0)
    for found, channel in zip(intensities(inputs)[0], image, strict=True):
        assert torch.corrcoef(torch.stack([found, channel]).flatten(1))[0, 1] > 0.95


def test_channels_in_another_order_are_refused(tuned, cohort):
    tuned, _, folder = tuned
    with pytest.raises(bs.InputError, match=r"T2.nii has its channels .* T2 or PD, then T1, and"):
        bs.segment([folder / "T2.nii", cohort.parent / "scan1.nii"], model=tuned)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: FineTuningModule(bs.load_model()), "must come from train_fine_tune"),
        (lambda: FineTuningModule(classes=["a b"]), "cannot name a class"),
        (lambda: SyntheticHeads(contrast="T3"), "Unknown contrast"),
        (lambda: SyntheticHeads(["gone.nii"])[0], "gone.nii"),
    ],
)
def test_a_wrong_argument_is_named(make, cause):
    with pytest.raises(bs.InputError, match=cause):
        make()


def test_synthetic_heads_repeat_differ_and_show_their_labels():
    heads = SyntheticHeads(length=2, spacing_mm=4, contrast="T1")
    first, second = heads
    torch.testing.assert_close(heads[0], first)
    assert not torch.equal(first["label"], second["label"])
    levels = torch.stack([first["image"][first["label"] == n].median() for n in (1, 2, 3)])
    assert (levels.diff() > 0).all() and (
        first["fractions"][2][first["label"][0] == 3] > 0.24
    ).all()
