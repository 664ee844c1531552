"""lhotse's manifests and its extractor, against lhotse itself."""

import importlib
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest
import soundfile

from evenvoice import EvenvoiceError
from evenvoice.io.corpora.listing import list_utterances
from evenvoice.io.corpora.reading import CorpusReader
from in_process import run
from rigs import rig
from support import lacking, spread_error


@pytest.fixture(scope="module")
def lhotse():
    try:
        return importlib.import_module("lhotse")
    except ModuleNotFoundError as error:
        lacking(f"the extra `lhotse` ({error})")


@pytest.fixture
def recordings(lhotse, tmp_path, speech):
    soundfile.write(tmp_path / "mono.flac", speech, 16000)
    soundfile.write(tmp_path / "call.wav", rig("a call"), 16000)
    soundfile.write(tmp_path / "array.wav", rig("four microphones"), 16000)
    return {
        name.split(".")[0]: lhotse.Recording.from_file(tmp_path / name)
        for name in ("mono.flac", "call.wav", "array.wav")
    }


@pytest.mark.parametrize("name", ["cuts.jsonl.gz", "cuts.json"])
def test_each_cut_has_the_samples_that_lhotse_loads(lhotse, recordings, tmp_path, name):
    def said(start, text):
        return lhotse.SupervisionSegment(text, "call", start, 1, 1, text, speaker="the agent")

    side = lhotse.MonoCut("side", 6.5, 3, 1, [said(2, "second"), said(0, "first")], recording=recordings["call"])
    whole = recordings["mono"].to_cut()
    cuts = lhotse.CutSet([side, whole, whole.truncate(offset=1.25, duration=2).with_id("part")])
    cuts.to_file(tmp_path / name)
    utterances = list_utterances(tmp_path / name)
    assert [u.key for u in utterances] == ["side", "mono", "part"]
    assert (utterances[0].speaker, utterances[0].text, utterances[1].text) == ("the_agent", "first second", None)
    with CorpusReader(utterances) as reader:
        for utterance, cut in zip(utterances, cuts, strict=True):
            np.testing.assert_array_equal(reader.read_whole(utterance, pytest.fail)[1], cut.load_audio()[0])


@pytest.mark.parametrize("names", [["mono"], ["mono", "array"]], ids=str)
def test_extract_takes_a_manifest_of_recordings(lhotse, recordings, tmp_path, names):
    lhotse.RecordingSet([recordings[name] for name in names]).to_file(tmp_path / "recordings.jsonl.gz")
    done = run("extract", tmp_path / "recordings.jsonl.gz", "--preset", "lhotse", "-o", tmp_path / "out")
    assert done.returncode == 0 and ("four microphones" in done.stderr) == ("array" in names)
    for name in names:
        assert np.load(tmp_path / f"out/{name}.npy").shape == (round(100 * recordings[name].duration), 80)


def test_what_only_lhotse_can_make_is_reported_and_a_command_needs_leave(lhotse, recordings, tmp_path):
    whole = recordings["mono"].to_cut()
    lhotse.CutSet([whole.perturb_speed(1.1), whole.pad(20), whole]).to_file(tmp_path / "cuts.jsonl")
    faults = [u.fault for u in list_utterances(tmp_path / "cuts.jsonl")]
    assert "line 1, has the transform Speed" in faults[0] and "MixedCut" in faults[1] and faults[2] is None
    whole.recording.sources[0].type, whole.recording.sources[0].source = "command", f"cat {tmp_path}/mono.flac"
    lhotse.CutSet([whole]).to_file(tmp_path / "cuts.jsonl")
    with pytest.raises(EvenvoiceError, match="--allow-commands"):
        list_utterances(tmp_path / "cuts.jsonl")
    assert run("extract", tmp_path / "cuts.jsonl", "--allow-commands", "-o", tmp_path / "out").returncode == 0


def test_the_extractor_takes_the_place_of_fbank(lhotse, recordings, tmp_path):
    from lhotse.dataset import OnTheFlyFeatures

    from evenvoice.lhotse import EvenvoiceFbank, EvenvoiceFbankConfig

    whole = recordings["mono"].to_cut()
    cuts = lhotse.CutSet([whole, whole.resample(44100).with_id("wide"), whole.truncate(duration=1.004).with_id("odd")])
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        stored = cuts.compute_and_store_features(EvenvoiceFbank(), tmp_path / "feats", num_jobs=1, executor=pool)
    lhotse.validate(stored, read_data=True)
    ours, theirs = stored["mono"].load_features(), whole.compute_features(lhotse.Fbank())
    is_loud = theirs > np.quantile(theirs, 0.75)
    assert spread_error(ours[is_loud], theirs[is_loud]) < 0.3
    assert stored["mono"].mix(stored["odd"], snr=10).pad(20).load_features().shape == (2000, 80)
    batch, lengths = OnTheFlyFeatures(EvenvoiceFbank())(cuts.subset(cut_ids=["mono", "odd"]))
    assert lengths.tolist() == [len(theirs), 100]
    np.testing.assert_allclose(batch[0], ours, atol=0.05)  # lhotse's storage is lossy.
    EvenvoiceFbank(EvenvoiceFbankConfig(bands=40)).to_yaml(tmp_path / "extractor.yaml")
    loaded = lhotse.FeatureExtractor.from_yaml(tmp_path / "extractor.yaml")
    assert (
        recordings["array"].to_cut().compute_features(loaded).shape == (1200, loaded.feature_dim(16000)) == (1200, 40)
    )
