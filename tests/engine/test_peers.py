"""With everything off, the features are the recognizers' own."""

import kaldi_native_fbank as knf
import numpy as np
import pocketsphinx
import pytest

from support import PLAIN, process


@pytest.mark.parametrize(("preset", "rate"), [("kaldi", 16000), ("telephone", 8000)])
@pytest.mark.parametrize("features", ["mfcc", "fbank"])
def test_kaldi(speech, preset, rate, features):
    options, extractor = (
        (knf.MfccOptions(), knf.OnlineMfcc) if features == "mfcc" else (knf.FbankOptions(), knf.OnlineFbank)
    )
    options.frame_opts.dither, options.frame_opts.samp_freq, options.use_energy = 0, rate, False
    peer = extractor(options)
    peer.accept_waveform(rate, speech.astype(float).tolist())
    peer.input_finished()
    wanted = np.array([peer.get_frame(t) for t in range(peer.num_frames_ready)])
    got = process(speech, preset=preset, features=features, **PLAIN).features
    assert got.shape == wanted.shape
    assert (np.abs(got - wanted) < 1e-3 * wanted.std(axis=0)).all()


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
