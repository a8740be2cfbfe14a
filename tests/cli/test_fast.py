import os
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from helpers import dice_of, voxels

from brainseg_torch.cli.fast import main
from brainseg_torch.cli.fast_priors import read_priors
from brainseg_torch.io.images import read_image
from brainseg_torch.simulation.demo_head import simulate_demo


@pytest.fixture
def brain(head, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("FSLOUTPUTTYPE", raising=False)
    inside = voxels(head[1]) > 0
    nib.save(nib.Nifti1Image(voxels(head[0]) * inside, head[0].affine), "brain.nii.gz")
    return inside


def test_smripreps_command_line(brain, head):
    assert main(["-I", "0", "-N", "-p", "-g", "-S", "1", "brain.nii.gz"]) == 0
    numbered = [f"{kind}_{number}" for kind in ("pve", "seg", "prob") for number in range(3)]
    expected = {f"brain_{name}.nii.gz" for name in ("seg", "pveseg", "mixeltype", *numbered)}
    assert {path.name for path in Path().glob("brain_*")} == expected
    labels = voxels("brain_pveseg.nii.gz")
    assert labels.dtype == np.int32 and ((labels > 0) == brain).all()
    assert (dice_of(labels, voxels(head[1])) > 0.8).all()
    assert {0, 1, 2, 3, 5} <= set(np.unique(voxels("brain_mixeltype.nii.gz")))


@pytest.mark.parametrize(("classes", "kind"), [(2, 1), (4, 1), (3, 2)])
def test_classes_run_by_their_mean(classes, kind, brain, monkeypatch):
    monkeypatch.setenv("FSLOUTPUTTYPE", "NIFTI_PAIR")
    assert (
        main(
            [
                f"--class={classes}",
                "-t",
                str(kind),
                "--nopve",
                "-Bb",
                "-l",
                "50",
                "-o",
                "x",
                "brain",
            ]
        )
        == 0
    )
    labels, restored = voxels("x_seg.img"), voxels("x_restore.img")
    means = [restored[labels == label].mean() for label in range(1, classes + 1)]
    assert means == sorted(means, reverse=kind == 2) and not list(Path().glob("x_pve*"))
    np.testing.assert_allclose(restored * voxels("x_bias.img"), voxels("brain.nii.gz"), rtol=1e-5)


def test_the_last_channel_names_the_outputs_and_orders_the_classes(brain, head):
    nib.save(nib.Nifti1Image(voxels(simulate_demo(2.5, "T2")[0]) * brain, head[0].affine), "t2.nii")
    assert main(["-S", "2", "-B", "brain.nii.gz", "t2.nii"]) == 0
    assert (dice_of(voxels("t2_seg.nii.gz"), (4 - voxels(head[1])) * brain) > 0.8).all()
    assert Path("t2_restore_2.nii.gz").exists()


def test_the_mask_is_above_0_in_every_image_and_channels_count_from_the_last(brain, head):
    unstripped = voxels(simulate_demo(2.5, "T2")[0]) + 1
    unstripped[:, :, 55:] = 0
    nib.save(nib.Nifti1Image(unstripped, head[0].affine), "t2.nii")
    assert main(["-S", "2", "-Bb", "t2.nii", "brain.nii.gz"]) == 0
    assert ((voxels("brain_seg.nii.gz") > 0) == brain & (unstripped > 0)).all()
    for number, source in ((1, "brain.nii.gz"), (2, "t2.nii")):
        restored, bias = (voxels(f"brain_{kind}_{number}.nii.gz") for kind in ("restore", "bias"))
        np.testing.assert_allclose(restored * bias, voxels(source), rtol=1e-3, atol=0.1)


def test_priors_move_by_the_flirt_matrix_and_rule_only_with_capital_p(brain, head):
    truth = np.roll(voxels(head[1]), 2, 0)
    truth[:, :, 45:][truth[:, :, 45:] == 3] = 2  # The priors know no WM at the top.
    for label in (1, 2, 3):
        nib.save(nib.Nifti1Image((truth == label).astype("f4"), head[0].affine), f"p{label}.nii")
    # FLIRT reverses the first axis of a right-handed file, so +5 mm is two voxels down.
    np.savetxt("m.mat", nib.affines.from_matvec(np.eye(3), [5, 0, 0]))
    white = []
    for more in ([], ["-P"]):
        assert main(["-a", "m.mat", "-A", "p1", "p2", "p3", *more, "--nopve", "brain"]) == 0
        white.append((voxels("brain_seg.nii.gz")[:, :, 45:] == 3).sum())
    moved = voxels("brain_gm_stdspace.nii.gz")
    np.testing.assert_allclose(moved, np.roll(truth, -2, 0) == 2, atol=1e-3)
    assert white[1] < 0.9 * white[0]


def test_the_own_priors_lie_on_the_standard_brain(data, model, tmp_path):
    standard = read_image(data / "mni/icbm152_2009c_asym_brain.nii.gz")
    # That template begins 6 mm before FSL's grid along each axis.
    np.savetxt(matrix := tmp_path / "m.mat", nib.affines.from_matvec(np.eye(3), [6, 6, 6]))
    csf, _, wm = read_priors(standard, matrix, [], model.atlas.template).data
    values = standard.volume.data[0]
    assert values[wm > 0.8].mean() > 1.6 * values[csf > 0.6].mean()
    assert (values[wm > 0.5] > 0).float().mean() > 0.99


def test_initial_intensities_decide_which_clusters_are_found(brain):
    values, darkest = voxels("brain.nii.gz")[brain], []
    for fractions in ([5, 30], [60, 90]):
        np.savetxt("means.txt", np.percentile(values, fractions))
        assert main(["-n", "2", "-s", "means.txt", "-I", "0", "-O", "1", "--nopve", "brain"]) == 0
        darkest.append((voxels("brain_seg.nii.gz")[brain] == 1).mean())
    assert darkest[0] < 0.3 < 0.55 < darkest[1]


def test_each_mrf_weight_acts_on_its_own_stage(brain):
    assert main(["-b", "-o", "a", "brain"]) == main(["-b", "-f", "0.2", "-R", "2", "brain"]) == 0
    assert main(["-b", "-H", "0.5", "-o", "h", "brain"]) == 0
    assert not np.allclose(voxels("a_bias.nii.gz"), voxels("brain_bias.nii.gz"))
    assert np.allclose(voxels("a_bias.nii.gz"), voxels("h_bias.nii.gz"))

    def borders(name):
        return np.count_nonzero(np.diff(voxels(f"{name}.nii.gz")))

    assert borders("brain_mixeltype") < 0.9 * borders("a_mixeltype")
    assert borders("h_seg") < borders("a_seg")


@pytest.mark.parametrize("option", ["-a", "-s"])
def test_a_file_without_the_right_numbers_is_named(option, brain, capsys):
    Path("odd.txt").write_text("1 2")
    assert main([option, "odd.txt", "brain"]) == 1
    assert "odd.txt must hold" in capsys.readouterr().err


def test_a_wrong_number_of_images_is_refused(capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["-S", "2", "brain.nii.gz"])
    assert "error: -S" in capsys.readouterr().err


def test_nipypes_interface_finds_every_output(brain, monkeypatch):
    monkeypatch.setenv("NIPYPE_NO_ET", "1")
    monkeypatch.setenv("FSLOUTPUTTYPE", "NIFTI_GZ")
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    from nipype.interfaces.fsl import FAST

    options = {"segments": True, "probability_maps": True, "output_biascorrected": True}
    fast = FAST(command="brainseg-fast", in_files="brain.nii.gz", output_biasfield=True, **options)
    outputs = fast.run().outputs
    assert len(outputs.partial_volume_files) == len(outputs.tissue_class_files) == 3
    assert ((voxels(outputs.tissue_class_map) > 0) == brain).all()
