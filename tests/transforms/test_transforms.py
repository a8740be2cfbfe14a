import nibabel as nib
import torch
import torchio as tio
from helpers import voxels
from monai import transforms

from brainseg_torch.io.images import read_image
from brainseg_torch.transforms.monai import CorrectBiasd, Segmentd
from brainseg_torch.transforms.torchio import CorrectBias, Segment


def test_inside_torchios_compose(scan_file, model, result):
    pipeline = tio.Compose([tio.ToCanonical(), Segment(model), CorrectBias(model)])
    subject = pipeline(tio.Subject(t1=tio.ScalarImage(scan_file)))
    assert isinstance(subject.t1_labels, tio.LabelMap)
    assert torch.equal(subject.t1_labels.data[0], result.labels)
    torch.testing.assert_close(subject.t1.data, result.corrected)


def test_inside_monais_compose(scan_file, model, result):
    load = transforms.LoadImaged("t1", ensure_channel_first=True)
    turn, back = (
        transforms.Orientationd(keys, codes)
        for keys, codes in (("t1", "LIA"), (["t1", "t1_labels"], "RAS"))
    )
    steps = [load, turn, Segmentd("t1", model), CorrectBiasd("t1", model), back]
    data = transforms.Compose(steps)({"t1": scan_file})
    assert torch.equal(data["t1_labels"].as_tensor()[0], result.labels)
    torch.testing.assert_close(data["t1"].as_tensor(), result.corrected)


def test_a_fourth_axis_of_one_that_monai_leaves_last_is_the_channel(head, model, result, tmp_path):
    nib.save(nib.Nifti1Image(voxels(head[0])[..., None], head[0].affine), tmp_path / "a.nii")
    data = Segmentd("t1", model)(transforms.LoadImaged("t1")({"t1": tmp_path / "a.nii"}))
    assert torch.equal(data["t1_labels"].as_tensor(), result.labels[..., None])
    first = transforms.EnsureChannelFirstd("t1")(data)["t1"]
    assert torch.equal(read_image(first).volume.data, read_image(head[0]).volume.data)
