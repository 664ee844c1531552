"""A config's defaults when it is copied, and its warnings."""

import itertools
import pickle
import warnings
from copy import deepcopy
from dataclasses import replace

import numpy as np
import pytest

from evenvoice import Config, ConfigWarning, Processor


@pytest.mark.parametrize("carry", [lambda c: c, deepcopy, lambda c: pickle.loads(pickle.dumps(c))])
def test_fields_that_were_left_out_follow_a_new_preset_and_those_that_were_named_stay(carry):
    def in_force(config, **changes):
        config = Processor(replace(carry(config), **changes)).config
        return config.features, config.cmn, config.target

    assert in_force(Config(), preset="lhotse") == ("fbank", False, "neural")
    assert in_force(Config(preset="lhotse"), preset="kaldi") == ("mfcc", True, "classic")
    assert in_force(Config(), audio=True) == ("mfcc", True, "neural")
    named = Config(features="mfcc", cmn=True, target="classic")
    assert in_force(named, preset="lhotse", audio=True) == ("mfcc", True, "classic")


CONTEXTS = [
    {},
    {"target": "classic"},
    {"target": "classic", "warp": "none"},
    {"target": "classic", "warp": 1.1},
    {"target": "neural", "warp": 1.1},
    {"target": "classic", "features": "scale-cepstrum"},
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
