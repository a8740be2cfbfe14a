import pytest
import torch

import brainseg_torch as bs
from brainseg_torch.cli import check
from brainseg_torch.cli.main import main


def test_a_device_that_gives_the_same_labels_passes(scan_file, capsys):
    assert main(["check", str(scan_file), "--device", "cpu", "--only", "dmc-em"]) == 0
    assert capsys.readouterr().out.split()[-3:] == ["1.000", "0.000", "agrees"]


def test_a_device_that_gives_other_labels_fails(scan_file, result, monkeypatch, capsys):
    results = iter([result, bs.segment(scan_file, config={"method": {"prior_weight": 9}})])
    monkeypatch.setattr(check, "segment", lambda *_, **__: next(results))
    assert main(["check", str(scan_file), "--device", "cpu", "--only", "dmc-em"]) == 1
    assert "DIFFERS" in capsys.readouterr().out


@pytest.mark.skipif(torch.cuda.is_available() or torch.backends.mps.is_available(), reason="a GPU")
def test_without_a_gpu_nothing_is_said_to_agree(capsys):
    assert main(["check"]) == 1
    assert "no GPU" in capsys.readouterr().err
