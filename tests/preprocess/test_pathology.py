import torch

from brainseg_torch.core.pathology import CAVITY, HEALTHY, LESION, PATHOLOGIES
from brainseg_torch.core.volume import Volume
from brainseg_torch.preprocess.pathology import PathologyFinder

BRAIN = torch.ones(80, 80, 80, dtype=torch.bool)
DRY = torch.zeros(40, 40, 40)
SMALL, LARGE = (slice(2, 14),) * 3, (slice(20, 36),) * 3


def logits_with(*findings):
    logits = torch.zeros(len(PATHOLOGIES), 40, 40, 40)
    logits[HEALTHY] = 10
    for box, kind, log_odds in findings:
        logits[kind][box] = 10 + log_odds
    return Volume(logits, torch.diag(torch.tensor([2.0, 2, 2, 1]).double()))


def test_findings_are_numbered_by_size_and_only_a_cavity_keeps_its_tissue():
    found = PathologyFinder()(
        logits_with((SMALL, LESION, 9), (LARGE, CAVITY, 9)), DRY, BRAIN, ~BRAIN
    )
    assert found.kinds == [CAVITY, LESION]
    assert found.numbers[56, 56, 56] == 1 and 0.95 < (found.numbers == 2).sum() / 24**3 <= 1
    assert torch.equal(found.hiding(), found.numbers == 2)


def test_a_lesion_that_is_mostly_csf_is_a_cavity():
    found = PathologyFinder()(logits_with((LARGE, LESION, 9)), DRY + 0.8, BRAIN, ~BRAIN)
    assert found.kinds == [CAVITY]


def test_a_speck_or_a_doubt_is_no_finding():
    logits = logits_with(((slice(2, 5),) * 3, LESION, 9), (LARGE, LESION, 0.3))
    assert PathologyFinder()(logits, DRY, BRAIN, ~BRAIN) is None


def test_the_users_outline_replaces_the_finding_that_it_touches():
    drawn = ~BRAIN
    drawn[50:60, 50:60, 50:60] = True
    found = PathologyFinder()(
        logits_with((SMALL, CAVITY, 9), (LARGE, LESION, 9)), DRY, BRAIN, drawn
    )
    assert found.kinds == [CAVITY] and not found.numbers[36:].any()
