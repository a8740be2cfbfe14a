"""Properties of settings, over seeded random values."""

import json
from functools import reduce

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from brainseg_torch.core.errors import SettingsError
from brainseg_torch.core.nested import merged
from brainseg_torch.io.configs import with_overrides
from brainseg_torch.methods.em import ExpectationMaximisation
from brainseg_torch.models.settings import Builder

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=150)


def build(given):
    return Builder().build(ExpectationMaximisation, given)[1]


def paths(nested):
    for key, value in nested.items():
        yield (key,)
        yield from ((key, *rest) for rest in (paths(value) if isinstance(value, dict) else ()))


def nest(path, value):
    return reduce(lambda inner, key: {key: inner}, reversed(path), value)


EM = build({"likelihood": "mixels", "prior": "atlas", "spatial": "mean_field", "bias": "cosine"})
places = st.sampled_from(list(paths(EM)))
words = st.text("abcxyz_", min_size=1, max_size=5)
plain = st.none() | st.booleans() | st.integers(-3, 50) | st.floats() | words
anything = st.recursive(
    plain | st.sampled_from(["none", "icm", "gaussian", "trees", "os.system"]),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(words | st.just("type"), inner),
    max_leaves=3,
)


@seeded
@given(places, anything)
def test_any_value_is_refused_by_name_or_gives_settings_that_rebuild_themselves(path, value):
    try:
        complete = build(merged(EM, nest(path, value)))
    except SettingsError as error:
        assert path[0] in str(error)
    else:
        assert build(json.loads(json.dumps(complete, allow_nan=False))) == complete


@seeded
@given(places.filter(lambda path: path[-1] != "type"), words)
def test_a_misspelt_name_is_quoted(path, tail):
    wrong = (*path[:-1], path[-1] + tail)
    with pytest.raises(SettingsError, match=".".join(wrong)):
        build(merged(EM, nest(wrong, 1)))


@seeded
@given(places.filter(lambda path: path[-1] != "type"), st.integers() | st.booleans() | st.none())
def test_an_override_changes_one_setting_and_not_its_source(path, value):
    before = json.dumps(EM)
    changed = with_overrides(EM, [f"{'.'.join(path)}={json.dumps(value)}"])
    assert reduce(dict.get, path, changed) == value and json.dumps(EM) == before
    assert merged(changed, nest(path, reduce(dict.get, path, EM))) == EM
