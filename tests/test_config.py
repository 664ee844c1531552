"""A config's defaults when it is copied, and its warnings."""

import copy
import inspect
import itertools
import pickle
import warnings
from copy import deepcopy
from dataclasses import asdict, fields, replace
from typing import get_type_hints

import numpy as np
import pytest
import yaml

from evenvoice import Config, ConfigWarning, Processor
from evenvoice.config import ConfigFields


@pytest.mark.parametrize("carry", [lambda c: c, copy.deepcopy, lambda c: pickle.loads(pickle.dumps(c))])
def test_features_that_were_left_out_follow_a_new_preset(carry):
    wide = replace(carry(replace(Config(), deltas=0)), preset="lhotse")
    assert (wide, wide.dim) == (Config(preset="lhotse"), 80)
    assert replace(carry(wide), preset="kaldi").features == "mfcc"
    assert replace(carry(Config(features="mfcc")), preset="lhotse").features == "mfcc"


def test_features_that_are_named_stay_and_the_default_reads_as_a_plain_string():
    assert replace(Config(), preset="lhotse", features="mfcc").dim == 13
    assert Config(preset="lhotse", features=Config().features).dim == 13
    assert isinstance(Config().features, str) and repr(Config().features) == "'mfcc'"
    assert type(asdict(Config())["features"]) is str
    assert {Config(), Config(**asdict(Config()))} == {Config(features="mfcc")}


CONTEXTS = [
    {},
    {"warp": "none"},
    {"warp": 1.1},
    {"target": "neural"},
    {"target": "neural", "warp": 1.1},
    {"features": "scale-cepstrum"},
]
SETTINGS = [{"warp": "local"}, {"warp": 0.9}, {"warp_method": "ife"}, {"warp_domain": "fbank"}, {"bands": 30}]


@pytest.mark.parametrize(("context", "setting"), [*itertools.product(CONTEXTS, SETTINGS)], ids=str)
def test_a_setting_is_warned_of_exactly_when_it_changes_no_output(speech, context, setting):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        usual = Config(preset="kaldi", audio=True, **{k: v for k, v in context.items() if k not in setting})
        changed = replace(usual, **setting)
        first, second = (Processor(config).process(speech[8000:32000]) for config in (usual, changed))
    same = np.array_equal(first.features, second.features) and np.array_equal(first.audio, second.audio)
    assert [(each.category, str(each.message).split("=")[0]) for each in caught] == [(ConfigWarning, *setting)] * same


def test_the_warning_points_at_the_caller_and_a_copy_does_not_repeat_it():
    with pytest.warns(ConfigWarning, match="warp=local has no effect, since the neural target") as caught:
        Processor(replace(Config(target="neural", warp="local"), deltas=1)).prime(np.zeros(9, np.int16))
    assert [each.filename for each in caught] == [__file__]


def test_help_and_editors_see_the_fields_of_a_config_and_of_the_plugins():
    assert list(inspect.signature(Config).parameters) == [field.name for field in fields(Config)]
    assert get_type_hints(ConfigFields) == {field.name: field.type for field in fields(Config)}


def test_a_presets_own_features_are_plain_data_and_follow_the_preset_only_in_a_copy():
    assert yaml.safe_load(yaml.safe_dump(asdict(Config())))["features"] == "mfcc"
    for each in (deepcopy(Config()), pickle.loads(pickle.dumps(Config()))):
        assert replace(each, preset="lhotse").features == "fbank"
    assert Config(preset="lhotse", features=Config().features).features == "mfcc"
