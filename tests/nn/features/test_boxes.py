import torch
from helpers import toy_scan

from brainseg_torch.nn.features.bank import FeatureBank, haar_features
from brainseg_torch.nn.features.boxes import BoxMean, filter_boxes


def slow_box_mean(volume, voxel, box, spacing_mm):
    """Average over half-voxel cells, which tile every box of this test exactly."""
    fine = volume.repeat_interleave(2, 0).repeat_interleave(2, 1).repeat_interleave(2, 2)
    parts = []
    for index, size, offset, mm in zip(voxel, box.size_mm, box.offset_mm, spacing_mm, strict=True):
        centre, half = 2 * (index + round(offset / mm)) + 1, max(round(size / mm), 1)
        parts.append(slice(max(centre - half, 0), centre + half))
    return fine[tuple(parts)].mean()


def test_haar_features_equal_direct_box_means():
    volume, spacing_mm = torch.rand(14, 12, 10), (1.0, 2.0, 2.0)
    features = [*haar_features(0, 4), (BoxMean(0, offset_mm=(1, -2, 0)), None)]
    for voxel in ((5, 6, 4), (2, 1, 8)):
        flat = torch.tensor([(voxel[0] * 12 + voxel[1]) * 10 + voxel[2]])
        expected = [
            slow_box_mean(volume, voxel, plus, spacing_mm)
            - (slow_box_mean(volume, voxel, minus, spacing_mm) if minus else 0)
            for plus, minus in features
        ]
        found = filter_boxes([volume], features, spacing_mm, flat).table()[:, 0]
        torch.testing.assert_close(found, torch.stack(expected))


def test_features_pass_gradcheck():
    def table(volume):
        return filter_boxes(
            [volume], haar_features(0, 2), (1, 1, 1), torch.arange(0, 64, 9)
        ).table()

    assert torch.autograd.gradcheck(table, torch.rand(4, 4, 4).double().requires_grad_())


def test_features_run_on_the_meta_device():
    bank = FeatureBank(n_classes=3, n_channels=1, haar_mm=[6], random_boxes=5)
    table = bank(toy_scan(device="meta")[0], torch.arange(10, device="meta")).table()
    assert table.is_meta and table.shape == (len(bank), 10)
