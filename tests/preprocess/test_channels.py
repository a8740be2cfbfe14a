import pytest
import torch

from brainseg_torch.core.volume import Volume
from brainseg_torch.io.images import read_image
from brainseg_torch.preprocess.channels import align_channel
from brainseg_torch.preprocess.intensity import standardise
from brainseg_torch.simulation.demo_head import simulate_demo


def standardised(source, mm=2.5):
    volume = read_image(source).volume.resampled(mm)
    return volume.with_data(standardise(volume.data[0])[None])


def aligner(model, first):
    with torch.no_grad():
        mask, prediction = model.predict(first)
    return mask, torch.no_grad()(
        lambda other: align_channel(
            first, mask, prediction.tissue_prior, other, model.predict_channel(other)[0]
        )
    )


def test_zeros_where_a_slab_ended_are_missing_data(head, model):
    mask, align = aligner(model, standardised(head[0]))
    flair = standardised(simulate_demo(2.5, "FLAIR")[0])
    top = int(mask.nonzero()[:, 2].float().quantile(0.7))
    cropped = align(flair.crop((slice(0, None), slice(0, None), slice(0, top))))
    beyond = torch.arange(flair.shape[2]) >= top
    for filler in (0, 0.03):  # The second is a 0 above the negative values that a spline leaves.
        padded = align(flair.with_data(flair.data.masked_fill(beyond, filler)))
        assert padded.match == "same" and padded.coverage < 0.8
        assert padded.coverage == pytest.approx(cropped.coverage, abs=0.04)
        assert (padded.values - cropped.values)[mask].abs().mean() < 0.01
    _, y, z = torch.meshgrid(*map(torch.arange, flair.shape), indexing="ij")
    oblique = z + 0.4 * (y - y.float().mean()) >= top
    filled = align(flair.with_data(flair.data * ~oblique)).values
    assert 0.8 < filled[mask & oblique].median() / flair.data[0, mask].median() < 1.2


def test_another_person_and_a_mirrored_channel_are_told_from_ones_own(data, model):
    _, align = aligner(model, standardised(data / "lesions/P18_visit1_T1w.nii.gz"))
    own, other = (standardised(data / f"lesions/{n}_visit1_FLAIR.nii.gz") for n in ("P18", "P14"))
    channels = own, other, Volume(own.data.flip(1), own.affine)
    assert [align(channel).match for channel in channels] == ["same", "different", "mirrored"]
