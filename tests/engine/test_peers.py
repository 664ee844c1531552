"""With everything off, the features are the recognizers' own."""

import kaldi_native_fbank as knf
import numpy as np
import pocketsphinx
import pytest

from support import PLAIN, process


def kaldi(x, features, rate=16000, bands=23, cepstra=13, high=0, snip_edges=True, scale=1):
    cepstral = features == "mfcc"
    options = knf.MfccOptions() if cepstral else knf.FbankOptions()
    options.frame_opts.dither, options.frame_opts.samp_freq, options.frame_opts.snip_edges = 0, rate, snip_edges
    options.use_energy, options.mel_opts.num_bins, options.mel_opts.high_freq = False, bands, high
    if cepstral:
        options.num_ceps = cepstra
    peer = (knf.OnlineMfcc if cepstral else knf.OnlineFbank)(options)
    peer.accept_waveform(rate, (x * float(scale)).tolist())
    peer.input_finished()
    return np.array([peer.get_frame(t) for t in range(peer.num_frames_ready)])


LHOTSE = {"bands": 80, "high": -400, "snip_edges": False, "scale": 1 / 32768}
"""FbankConfig's defaults, in lhotse 1.33's features/kaldi/extractors.py."""


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ({"preset": "kaldi"}, {}),
        ({"preset": "telephone"}, {"rate": 8000}),
        ({"preset": "kaldi", "bands": 64}, {"bands": 64}),
        ({"preset": "telephone", "bands": 40}, {"rate": 8000, "bands": 40}),
        ({"preset": "kaldi-hires"}, {"bands": 40, "cepstra": 40, "high": -400}),
        ({"preset": "lhotse"}, LHOTSE),
    ],
    ids=str,
)
@pytest.mark.parametrize("features", ["mfcc", "fbank"])
def test_kaldi(speech, ours, theirs, features):
    got, wanted = process(speech, features=features, **ours, **PLAIN).features, kaldi(speech, features, **theirs)
    assert got.shape == wanted.shape
    assert (np.abs(got - wanted) < 1e-3 * wanted.std(axis=0)).all()


@pytest.mark.parametrize("count", [0, 79, 80, 119, 121, 239, 240, 401, 1000])
def test_lhotses_edges_are_mirrored_at_any_length(speech, count):
    x = speech[20000:][:count]
    wanted = kaldi(x, "fbank", **LHOTSE).reshape(-1, 80)
    np.testing.assert_allclose(process(x, preset="lhotse", **PLAIN).features, wanted, atol=2e-3)


def test_digital_silence_and_a_filter_with_no_bin_give_the_floor(speech):
    x = np.pad(speech[16000:24000], 2000)
    np.testing.assert_allclose(process(x, preset="lhotse", **PLAIN).features, kaldi(x, "fbank", **LHOTSE), atol=5e-3)
    highest = process(x, preset="lhotse", bands=128, **PLAIN).features.max(axis=0)  # Kaldi refuses so many.
    assert highest.min() == pytest.approx(np.log(np.finfo(np.float32).eps))


def test_pocketsphinx(speech, tmp_path):
    decoder = pocketsphinx.Decoder(loglevel="FATAL", mfclogdir=str(tmp_path), lm=None, keyphrase="hello")
    decoder.config["remove_noise"], decoder.config["cmn"] = False, "none"
    decoder.reinit_feat()
    decoder.start_utt()
    decoder.process_raw(speech.tobytes(), no_search=True, full_utt=True)
    decoder.end_utt()
    del decoder
    wanted = np.fromfile(next(tmp_path.glob("*.mfc")), ">f4")[1:].reshape(-1, 13)[:-1]  # It pads one more frame.
    got = process(speech, **PLAIN).features
    assert got.shape == wanted.shape
    assert (np.abs(got - wanted) < 1e-3 * wanted.std(axis=0)).all()
