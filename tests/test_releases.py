"""The files that users stored with a release keep opening."""

import base64
import json
import zlib

import numpy as np
import pytest

from evenvoice import Config, Processor
from evenvoice.recognizers.hmm import HmmRecognizer
from made_up_speech import speak
from support import DATA, process, spread_error


def test_a_model_of_format_1_gives_what_it_gave(speech):
    """Beside the model are its release's log energies, speech probability and warp for every tenth frame."""
    then = np.load(DATA / "model-1-output.npy")
    now = process(speech, model=DATA / "model-1.npz", features="fbank", cmn=False, warp="none")
    assert spread_error(now.features[::10], then[:, :25]) < 0.03
    np.testing.assert_allclose(now.speech[::10], then[:, 25], atol=0.02)
    assert process(speech, model=DATA / "model-1.npz").warp[-1] == pytest.approx(then[-1, 26], abs=0.02)


def test_a_state_of_format_1_opens_whole(speech):
    saved = json.loads((DATA / "state-1.json").read_text())
    processor = Processor(Config(), saved)
    assert {**processor.state(), "version": 1} == saved
    assert processor.process(speech).warp[0] == pytest.approx(np.exp(saved["warp"]["applied"]), abs=0.011)


def test_a_state_of_format_2_opens_whole(speech):
    saved = json.loads((DATA / "state-2.json").read_text())
    processor = Processor(Config(preset="lhotse", target="classic", cmn=True, focus="near"), saved)
    state, then = processor.state(), np.frombuffer(base64.b64decode(saved["echoes"].pop("taps")), np.int8)
    now = np.frombuffer(zlib.decompress(base64.b64decode(state["echoes"].pop("taps"))), np.int8).reshape(-1, 2, 128)
    assert {**state, "version": 2} == saved
    assert then.any() and np.array_equal(now[:, 0].ravel(), then) and not now[:, 1].any()  # The frames between are new.
    assert processor.process(speech).warp[0] == pytest.approx(np.exp(saved["warp"]["applied"]), abs=0.011)


def test_a_state_of_format_3_opens_whole(speech):
    saved = json.loads((DATA / "state-3.json").read_text())
    processor = Processor(Config(preset="lhotse", target="neural", focus="near", audio=True), saved)
    state = processor.state()
    then, now = (zlib.decompress(base64.b64decode(each["echoes"].pop("taps"))) for each in (saved, state))
    assert ({**state, "version": 3}, now) == (saved, then) and saved["talker"]["weight"] > 0
    assert np.isfinite(processor.process(speech).audio).all()


def test_a_state_of_format_4_opens_whole(speech):
    saved = json.loads((DATA / "state-4.json").read_text())
    processor = Processor(Config(target="neural", focus="near", audio=True), saved)
    state = processor.state()
    then, now = (zlib.decompress(base64.b64decode(each["echoes"].pop("taps"))) for each in (saved, state))
    assert ({**state, "version": 4}, now) == (saved, then) and saved["focus"]["remaining"] > 0
    assert np.isfinite(processor.process(speech).audio).all()


def test_a_state_of_format_5_opens_whole(speech):
    saved = json.loads((DATA / "state-5.json").read_text())
    processor = Processor(Config(focus="near"), saved)
    assert {**processor.state(), "version": 5} == saved and saved["focus"]["solo"] > 0 < saved["focus"]["alone"]
    assert np.isfinite(processor.process(speech).features).all()


def test_an_hmm_of_format_1_recognizes(rng):
    assert HmmRecognizer.load(DATA / "hmm-1.npz").recognize(speak(rng, ["UE", "AI"], 1.05)) == "UE AI"
