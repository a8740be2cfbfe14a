from collections import defaultdict

from brainseg_torch.qc import warnings


def test_each_warning_gives_a_finding_then_what_to_look_at_then_what_to_do():
    quality = defaultdict(float, cut_off=["top"], channel_match=["mirrored"], channel_coverage=[0])
    checks = warnings._causes(quality, set()) | warnings._symptoms(quality, set(), slice_mm=6)
    messages = [check.message for check in checks.values()] + warnings._about_channels(quality)
    for message in messages:
        _, look, *actions = message.split(". ")
        assert look.startswith("Look ") and actions, message
