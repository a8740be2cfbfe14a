import pytest
import torch

from brainseg_torch.api import _repeatable
from brainseg_torch.batch.cluster import _working_device
from brainseg_torch.core import devices, threads
from brainseg_torch.core.errors import SettingsError


@pytest.fixture
def machine(monkeypatch):
    def pretend(present, broken=()):
        monkeypatch.setattr(devices, "_count", lambda kind: kind in present)
        monkeypatch.setattr(
            devices, "_failure", lambda d: "no kernel" if d.type in broken else None
        )

    return pretend


@pytest.mark.parametrize(
    ("present", "chosen"), [(["cuda", "mps"], "cuda"), (["mps"], "mps"), ([], "cpu")]
)
def test_auto_prefers_cuda_then_mps(present, chosen, machine):
    machine(present)
    assert devices.find_device("auto").type == chosen


def test_a_gpu_that_fails_is_passed_over_by_auto_and_refused_by_name(machine):
    machine(["cuda"], broken=["cuda"])
    with pytest.warns(UserWarning, match="Not using cuda.*no kernel"):
        assert devices.find_device("auto").type == "cpu"
    with pytest.raises(SettingsError, match=r"cuda does not work \(no kernel"):
        devices.find_device("cuda")


@pytest.mark.parametrize("name", ["mps", "cuda:1", "xla", "gpu"])
def test_a_missing_device_is_quoted(name, machine):
    machine(["cuda"])
    with pytest.raises(SettingsError, match=name):
        devices.find_device(name)


def test_the_trial_of_a_device_passes_on_the_cpu_and_fails_without_storage():
    assert devices._failure(torch.device("cpu")) is None
    assert "meta" in devices._failure(torch.device("meta"))


def test_a_workers_gpu_that_fails_gives_way_to_the_cpu_under_auto_only(machine, monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    machine(["cuda"])
    assert _working_device("auto", 3) == ("cuda:1", [])
    machine(["cuda"], broken=["cuda"])
    assert _working_device("auto", 3) == ("cpu", ["Not using cuda:1, which fails: no kernel"])
    assert _working_device("auto", "tcp://node")[0] == "cpu"
    assert _working_device("cuda", 3) == ("cuda:1", [])


def test_sums_by_label_and_solve_equal_torchs_own():
    labels, values = torch.randint(5, (4, 9)), torch.rand(4, 9)
    expected = labels.flatten().bincount(values.flatten().double(), 7)
    torch.testing.assert_close(devices.sums_by_label(labels.byte(), values, 7), expected)
    matrix, right = (torch.rand(4, n).double() + torch.eye(4, n) for n in (4, 2))
    expected = torch.linalg.solve(matrix, right)
    torch.testing.assert_close(devices.solve(matrix, right), expected)
    torch.testing.assert_close(devices.solve(matrix.requires_grad_(), right), expected)
    assert torch.autograd.gradcheck(devices.solve, (matrix, right.requires_grad_()))


@pytest.mark.skipif(not hasattr(torch.backends, "fp32_precision"), reason="needs torch 2.9")
@pytest.mark.parametrize("chosen", ["tf32", "ieee"])
def test_a_callers_precision_is_suspended_and_given_back(chosen, monkeypatch):
    backends = torch.backends
    monkeypatch.setattr(backends, "fp32_precision", chosen)
    with _repeatable(0):
        assert backends.cudnn.conv.fp32_precision == backends.cuda.matmul.fp32_precision == "ieee"
        assert backends.cudnn.deterministic
    assert backends.cuda.matmul.fp32_precision == chosen and not backends.cudnn.deterministic
    backends.fp32_precision = "none"
    assert backends.cuda.matmul.fp32_precision == "none" and backends.cudnn.allow_tf32


def test_torch_gets_no_more_threads_than_the_usable_cores(monkeypatch):
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")  # As a container's quota would.
    assert (cores := threads.usable_cores()) == 1
    chosen = []
    monkeypatch.setattr(torch, "get_num_threads", lambda: 64)
    monkeypatch.setattr(torch, "set_num_threads", chosen.append)
    threads.use_threads()
    threads.use_threads(12)
    assert chosen == [cores, 12]
