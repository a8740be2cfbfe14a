import pytest
import torch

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


V1 = {"cpu,cpuacct/cpu.cfs_period_us": "100000\n", "cpu,cpuacct/cpu.cfs_quota_us": "200000\n"}


@pytest.mark.skipif(not hasattr(threads.os, "sched_getaffinity"), reason="needs Linux")
@pytest.mark.parametrize(
    ("membership", "files", "cores"),
    [
        ("0::/", {"cpu.max": "max 100000"}, 8),
        ("0::/", {"cpu.max": "50000 100000"}, 1),
        ("0::/", {"cpu.max": "6400000 100000"}, 8),
        ("0::/job/step", {"job/cpu.max": "300000 100000", "job/step/cpu.max": "max 100000"}, 3),
        ("5:memory:/\n4:cpu,cpuacct:/docker/1f", V1, 2),
        ("4:cpu,cpuacct:/", V1 | {"cpu,cpuacct/cpu.cfs_quota_us": "-1\n"}, 8),
        (None, {}, 8),
    ],
)
def test_cores_follow_the_affinity_and_the_quota(membership, files, cores, tmp_path, monkeypatch):
    for name, text in (files | ({"self": membership} if membership else {})).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(threads, "CGROUPS", tmp_path)
    monkeypatch.setattr(threads, "MEMBERSHIP", tmp_path / "self")
    monkeypatch.setattr(threads.os, "sched_getaffinity", lambda _: range(8))
    assert threads.usable_cores() == cores
    chosen = []
    monkeypatch.setattr(torch, "get_num_threads", lambda: 64)
    monkeypatch.setattr(torch, "set_num_threads", chosen.append)
    threads.use_threads()
    threads.use_threads(12)
    assert chosen == [cores, 12]
