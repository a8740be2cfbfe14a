import os
import resource
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from helpers import start, voxels

from brainseg_torch.batch.cluster import device_for
from brainseg_torch.cli.main import main


@pytest.fixture
def words(scan_file, tmp_path):
    (tmp_path / "t.csv").write_text(
        "subject,image\n" + "".join(f"s{n},{scan_file}\n" for n in range(3))
    )
    return [
        "segment",
        "--cohort",
        str(tmp_path / "t.csv"),
        "-o",
        str(tmp_path / "out"),
        "--no-report",
    ]


def wait_for(condition):
    deadline = time.monotonic() + 180
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.002)


def assert_whole(out, result, count=3):
    folders = list(out.glob("s?"))
    assert len(folders) >= count
    for folder in folders:
        assert len(list(folder.iterdir())) == 13
        assert (voxels(folder / "labels.nii.gz") == result.labels.numpy()).mean() > 0.9999


def test_a_kill_while_writing_loses_nothing_and_two_reruns_at_once_finish(words, result, tmp_path):
    out, run = tmp_path / "out", start(*words)
    wait_for(lambda: (out / "s0").exists() and any(out.glob(".partial-*")))
    run.kill()
    run.wait()
    assert_whole(out, result, 1)
    first = (out / "s0/labels.nii.gz").stat().st_mtime_ns
    assert [rerun.wait() for rerun in [start(*words, "--threads", 1) for _ in range(2)]] == [0, 0]
    assert_whole(out, result)
    assert (out / "s0/labels.nii.gz").stat().st_mtime_ns == first
    assert len((out / "volumes.tsv").read_text().splitlines()) == 4
    assert not list(out.glob(".partial-*/new"))


def test_sigterm_leaves_the_tables_of_the_finished_subjects(words, tmp_path):
    out, run = tmp_path / "out", start(*words[:-1], stderr=subprocess.PIPE, text=True)
    wait_for((out / "s0").exists)
    run.terminate()
    assert "Traceback" not in run.communicate()[1] and run.returncode == 143
    rows = (out / "volumes.tsv").read_text().splitlines()[1:]
    assert [row[:2] for row in rows] == sorted(path.name for path in out.glob("s?"))
    assert "s0" in (out / "index.html").read_text() and not list(out.glob(".partial-*"))


def test_ctrl_c_during_start_up_prints_one_line(words):
    def as_in_a_terminal():
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    verbose = os.environ | {"PYTHONPROFILEIMPORTTIME": "1"}
    run = start(*words, stderr=subprocess.PIPE, text=True, env=verbose, preexec_fn=as_in_a_terminal)
    next(line for line in run.stderr if " torch." in line)
    run.send_signal(signal.SIGINT)
    said = run.stderr.read()
    assert run.wait() == 130 and "Stopped" in said and "Traceback" not in said


def test_a_disk_that_takes_no_more_fails_clearly_and_leaves_no_folder(scan_file, tmp_path):
    def limit():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (200_000, 200_000))

    run = start(
        "segment", scan_file, "-o", tmp_path, preexec_fn=limit, stderr=subprocess.PIPE, text=True
    )
    errors = run.communicate()[1]
    assert run.returncode == 1 and "File too large" in errors and "Traceback" not in errors
    assert not [path for path in tmp_path.iterdir() if path.is_dir()]


@pytest.mark.parametrize("step", ["io.images._voxels", "api.preprocess_reoriented"])
def test_a_subject_that_runs_out_of_memory_fails_alone(step, words, tmp_path, monkeypatch, capsys):
    module, _, name = f"brainseg_torch.{step}".rpartition(".")
    works, sizes = getattr(sys.modules[module], name), [1 << 60]

    def greedy(*arguments):
        torch.empty(sizes.pop() if sizes else 0, dtype=torch.uint8)
        return works(*arguments)

    monkeypatch.setattr(sys.modules[module], name, greedy)
    table = tmp_path / "t.csv"
    table.write_text("".join(table.read_text().splitlines(keepends=True)[:3]))
    assert main(words) == 1
    assert "head.nii.gz does not fit into the memory of cpu" in capsys.readouterr().err
    assert [path.name for path in (tmp_path / "out").glob("s?")] == ["s1"]


def test_a_result_without_images_does_not_pass_for_one_with_them(scan_file, tmp_path, capsys):
    words = ["segment", str(scan_file), "-o", str(tmp_path), "--no-report"]
    assert main([*words, "--no-images"]) == 0
    assert [path.name for path in (tmp_path / "head").iterdir()] == ["summary.json"]
    assert len((tmp_path / "volumes.tsv").read_text().splitlines()) == 2
    assert main(words) == 1 and "written with --no-images" in capsys.readouterr().err


def test_jobs_starts_a_local_cluster(words, result, tmp_path):
    assert main([*words, "--jobs", "2"]) == 0
    assert_whole(tmp_path / "out", result)


def test_a_cluster_finishes_although_a_worker_is_killed(words, result, tmp_path):
    from distributed import Client, LocalCluster

    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=0, **local) as cluster, Client(cluster) as client:
        command = [sys.executable, "-m", "distributed.cli.dask_worker", cluster.scheduler_address]
        command += ["--no-nanny", "--no-dashboard", "--nthreads=1", "--host=127.0.0.1"]
        command += ["--dashboard-address=127.0.0.1:0"]
        workers = [subprocess.Popen(command, cwd=tmp_path) for _ in range(2)]
        try:
            client.wait_for_workers(2, 120)
            with ThreadPoolExecutor(1) as pool:
                run = pool.submit(
                    main, [*words, "--scheduler", cluster.scheduler_address, "--threads", "1"]
                )
                wait_for(lambda: all(client.processing().values()))
                workers[0].kill()
                assert run.result(240) == 0
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()
    assert_whole(tmp_path / "out", result)


def test_numbered_workers_take_the_gpus_in_turn():
    assert [device_for("auto", name, 2) for name in range(3)] == ["cuda:0", "cuda:1", "cuda:0"]
    assert device_for("cpu", 1, 2) == "cpu" and device_for("auto", 1, 0) == "auto"
