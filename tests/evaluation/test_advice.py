"""What `evaluate` concludes from counts of errors."""

import json

import numpy as np
import pytest

from evenvoice import Config
from evenvoice.cli.evaluate import as_json, as_text, make_trial
from evenvoice.evaluation.comparison import Condition, judge
from evenvoice.recognizers.settings import RecognizerSettings


def concluded(errors, focus=None):
    """`errors` are those in each of ten utterances: alone, and then behind each config that is tried."""
    trial = make_trial(RecognizerSettings(upstream="http://127.0.0.1:1/v1"), Config(), focus, False, False, None, None)
    assert len(trial.tried) == len(errors) - 1
    return trial, judge(trial, Condition(), np.tile([20, *errors], (10, 1)), list("abcdefghij"))


@pytest.mark.parametrize(
    ("errors", "on_focus", "use"),
    [
        ((8, 9, 9, 2), "-35.0 (-35.0 to -35.0). Use it.", "evenvoice with --target neural --focus near."),
        ((8, 4, 9, 4), "Leave it off: the data shows no gain.", "evenvoice with --target neural."),
        ((8, 4, 9, 6), "10.0 (10.0 to 10.0). Avoid it: it harms.", "evenvoice with --target neural."),
        ((8, 6, 2, 4), "not shown to beat every other choice.", "evenvoice with --target classic."),
        ((2, 9, 9, 4), "not shown to beat every other choice.", "the recognizer alone. It errs more behind evenvoice."),
    ],
)
def test_near_is_advised_only_where_it_beats_every_other_choice(errors, on_focus, use):
    trial, comparison = concluded(errors)
    assert [(c.target, c.focus) for c in trial.tried] == [("neural", "all"), ("classic", "all"), ("neural", "near")]
    *_, first, second = as_text(trial, [comparison], "words").splitlines()
    assert (first.endswith(on_focus), second) == (True, f"As recorded: use {use}")
    near = json.loads(as_json([comparison], "words"))[0]["near"]
    assert (near["use"], near["rate"]["value"]) == ("near" in use, 5 * errors[-1])


def test_a_focus_that_is_named_is_the_only_one_tried():
    trial, comparison = concluded((8, 2, 9), "near")
    assert {config.focus for config in trial.tried} == {"near"}
    assert as_text(trial, [comparison], "words").endswith("use evenvoice with --target neural --focus near.")


def test_the_output_names_its_unit():
    trial, comparison = concluded((8, 2, 9), "all")
    title, _, header, *_ = as_text(trial, [comparison], "characters").splitlines()
    assert (title.startswith("Character error rate"), header.split()[1]) == (True, "characters")
    assert json.loads(as_json([comparison], "characters"))[0]["unit"] == "characters"
