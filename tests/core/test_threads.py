import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from threadpoolctl import threadpool_limits

from brainseg_torch.core.precision import must_be_smooth, without_shortcuts
from brainseg_torch.core.threads import SMALL_VOXELS, in_threads, threads_for

CPU = torch.zeros(1)


@pytest.fixture
def two_threads(monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)


@pytest.mark.usefixtures("two_threads")
@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode, torch.enable_grad])
def test_shared_pieces_keep_their_order_and_the_callers_modes(mode):
    def modes(piece):
        return piece, torch.is_grad_enabled(), torch.is_inference_mode_enabled(), must_be_smooth()

    with mode(), without_shortcuts():
        assert [*in_threads(modes, range(5), CPU)] == [*map(modes, range(5))]


@pytest.mark.usefixtures("two_threads")
def test_a_shared_piece_starts_no_threads_of_its_own():
    def inner_threads(_):
        return threading.get_ident(), {*in_threads(lambda _: threading.get_ident(), range(4), CPU)}

    with torch.no_grad():
        for own, inner in in_threads(inner_threads, range(3), CPU):
            assert inner == {own} and own != threading.get_ident()


def test_shared_pieces_divide_the_callers_threads():
    torch.get_num_threads()  # The first call sets torch's own number.
    with torch.no_grad(), threadpool_limits(2, "openmp"):
        assert [*in_threads(lambda _: torch.get_num_threads(), range(3), CPU)] == [1, 1, 1]
        assert torch.get_num_threads() == 2


def test_only_small_work_keeps_to_one_thread_and_only_in_its_own():
    with ThreadPoolExecutor(1) as other:
        other.submit(torch.get_num_threads).result()
        other.submit(threadpool_limits, 2, "openmp").result()
        torch.get_num_threads()
        with threadpool_limits(2, "openmp"):
            with threads_for(torch.empty(SMALL_VOXELS)):
                assert torch.get_num_threads() == 2
            with threads_for(CPU):
                assert torch.get_num_threads() == 1
                assert other.submit(torch.get_num_threads).result() == 2
            assert torch.get_num_threads() == 2
