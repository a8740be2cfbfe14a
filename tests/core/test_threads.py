import threading

import pytest
import torch

from brainseg_torch.core.precision import must_be_smooth, without_shortcuts
from brainseg_torch.core.threads import in_threads

CPU = torch.zeros(1)


@pytest.fixture(autouse=True)
def two_threads(monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode, torch.enable_grad])
def test_shared_pieces_keep_their_order_and_the_callers_modes(mode):
    def modes(piece):
        return piece, torch.is_grad_enabled(), torch.is_inference_mode_enabled(), must_be_smooth()

    with mode(), without_shortcuts():
        assert [*in_threads(modes, range(5), CPU)] == [*map(modes, range(5))]


def test_a_shared_piece_starts_no_threads_of_its_own():
    def inner_threads(_):
        return threading.get_ident(), {*in_threads(lambda _: threading.get_ident(), range(4), CPU)}

    with torch.no_grad():
        for own, inner in in_threads(inner_threads, range(3), CPU):
            assert inner == {own} and own != threading.get_ident()
