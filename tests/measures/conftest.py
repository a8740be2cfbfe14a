import pytest

import brainseg_torch as bs
from brainseg_torch.simulation.demo_head import simulate_demo


@pytest.fixture(scope="session")
def fine_head():
    """Just fine enough for a thickness."""
    return simulate_demo(2.0)


@pytest.fixture(scope="session")
def measured(fine_head, model):
    return bs.segment(fine_head[0], model=model, measure="cortex")
