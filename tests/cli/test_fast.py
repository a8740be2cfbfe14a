import os
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from helpers import dice_of, voxels

from brainseg_torch.cli.fast import main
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


@pytest.mark.parametrize(
    "option", ["-a m.mat", "-A a b c", "-P", "-s f", "-R 0.1", "-f 0.5", "-S 2"]
)
def test_what_is_not_honoured_is_refused_by_name(option, capsys):
    with pytest.raises(SystemExit, match="2"):
        main([*option.split(), "brain.nii.gz"])
    assert f"error: {option[:2]}" in capsys.readouterr().err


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
