"""The other front ends, each run over int16 samples at 16 kHz as a Python user would run it."""

import numpy as np
import soxr

from benchmarks.corpora import RATE, as_int16

_RNNOISE_RATE, _RNNOISE_FRAME, _RNNOISE_LAG = 48000, 480, 320


def rnnoise(x: np.ndarray) -> np.ndarray:
    from pyrnnoise import rnnoise as library

    state, wide = library.create(), as_int16(soxr.resample(np.pad(x / 32768, (0, 800)), RATE, _RNNOISE_RATE))
    frames = wide[: len(wide) // _RNNOISE_FRAME * _RNNOISE_FRAME].reshape(-1, _RNNOISE_FRAME)
    cleaned = np.concatenate([library.process_mono_frame(state, frame.copy())[0] for frame in frames])
    library.destroy(state)
    return as_int16(soxr.resample(cleaned / 32768, _RNNOISE_RATE, RATE)[_RNNOISE_LAG:][: len(x)])


def webrtc(x: np.ndarray) -> np.ndarray:
    """Noise suppression at level 2, with no gain control."""
    from webrtc_noise_gain import AudioProcessor

    suppress, data = AudioProcessor(0, 2).Process10ms, np.pad(x, (0, -len(x) % 160)).tobytes()
    return np.frombuffer(b"".join([suppress(data[at : at + 320]).audio for at in range(0, len(data), 320)]), "<i2")[
        : len(x)
    ]


def kaldi_mfcc(x: np.ndarray, chunk: int) -> list[np.ndarray]:
    """kaldi-native-fbank, with no dither. It takes a chunk faster as a list, and a whole file as an array."""
    import kaldi_native_fbank as knf

    options = knf.MfccOptions()
    options.frame_opts.dither = 0
    extractor, rows, floats = knf.OnlineMfcc(options), [], x.astype(np.float32)
    for at in range(0, len(x), chunk):
        extractor.accept_waveform(RATE, floats if chunk >= len(x) else floats[at : at + chunk].tolist())
        rows += [extractor.get_frame(t) for t in range(len(rows), extractor.num_frames_ready)]
    return rows
