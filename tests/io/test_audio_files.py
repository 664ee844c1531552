"""Audio as people really send it. Files are made here, by libsndfile, by FFmpeg's libraries, and by hand."""

import io
import struct
import sys

import av
import numpy as np
import pytest
import soundfile
import soxr
from hypothesis import given
from hypothesis import strategies as st

from evenvoice import AudioWarning, EvenvoiceError, read_audio
from evenvoice.errors import LimitError
from evenvoice.io.audio.files import open_audio
from evenvoice.io.audio.options import InputOptions
from evenvoice.io.audio.stream import StreamDecoder
from support import encoded, pieces, process, spread_error

no_warning = pytest.mark.filterwarnings("error::evenvoice.AudioWarning")

FMT = struct.pack("<HHIIHH", 1, 1, 16000, 32000, 2, 16)


def chunk(name, body, size=None, pad=True):
    return name + struct.pack("<I", len(body) if size is None else size) + body + b"\0" * (len(body) % 2 * pad)


def riff(*chunks):
    return chunk(b"RIFF", b"WAVE" + b"".join(chunks))


def by_ffmpeg(x, container, codec, rate=16000, **options):
    file = io.BytesIO()
    with av.open(file, "w", format=container, options=options) as media:
        stream = media.add_stream(codec, rate=rate, layout="mono")
        stream.bit_rate = 96000
        frame = av.AudioFrame.from_ndarray(soxr.resample(x, 16000, rate)[None], format="s16", layout="mono")
        frame.sample_rate, frame.pts = rate, 0
        media.mux(stream.encode(frame) + stream.encode(None))
    return file.getvalue()


class Pipe(io.BytesIO):
    def seekable(self):
        return False


HAND_MADE = {
    "an 18-byte fmt chunk": lambda pcm: riff(chunk(b"fmt ", FMT + b"\0\0"), chunk(b"data", pcm)),
    "odd chunks all around": lambda pcm: riff(
        chunk(b"JUNK", b"abc"),
        chunk(b"fmt ", FMT),
        chunk(b"bext", b"data" * 9001 + b"x"),
        chunk(b"data", pcm),
        chunk(b"LIST", b"INFOx"),
    ),
    "an odd chunk with no padding": lambda pcm: riff(
        chunk(b"fmt ", FMT), chunk(b"note", b"abc", pad=False), chunk(b"data", pcm)
    ),
    "a data size of 0": lambda pcm: riff(chunk(b"fmt ", FMT), chunk(b"data", b"")) + pcm,
    "a data size of 0xFFFFFFFF": lambda pcm: riff(chunk(b"fmt ", FMT), chunk(b"data", pcm, 0xFFFFFFFF)),
    "sox's size in a pipe": lambda pcm: riff(chunk(b"fmt ", FMT), chunk(b"data", pcm, 0x7FFFF000)),
    "a size that is out of date": lambda pcm: riff(chunk(b"fmt ", FMT), chunk(b"data", pcm, 32000)),
    "an ID3 tag after it": lambda pcm: riff(chunk(b"fmt ", FMT), chunk(b"data", pcm)) + b"TAG" + b"title".ljust(125),
    "two files joined": lambda pcm: b"".join(
        riff(chunk(b"fmt ", FMT), chunk(b"data", half)) for half in (pcm[:5000], pcm[5000:])
    ),
}
LOSSLESS = [
    *({"subtype": subtype} for subtype in ("PCM_16", "PCM_24", "PCM_32", "FLOAT", "DOUBLE")),
    *({"format": "WAVEX", "subtype": subtype} for subtype in ("PCM_16", "PCM_24", "FLOAT")),
    *({"endian": "BIG", "subtype": subtype} for subtype in ("PCM_16", "PCM_24", "FLOAT")),
    *({"format": name} for name in ("RF64", "W64", "FLAC", "AIFF", "NIST", "AU", "CAF")),
]


@no_warning
@pytest.mark.parametrize("source", [io.BytesIO, Pipe])
@pytest.mark.parametrize("how", [*LOSSLESS, *HAND_MADE], ids=str)
def test_a_lossless_file_gives_exactly_its_samples(speech, how, source):
    data = (
        HAND_MADE[how](speech.tobytes())
        if isinstance(how, str)
        else encoded(speech / 32768 if how.get("subtype") in ("FLOAT", "DOUBLE") else speech, **how)
    )
    samples, rate = read_audio(source(data))
    assert rate == 16000
    np.testing.assert_array_equal(samples * 32768, speech)


@pytest.mark.parametrize("format", ["WAV", "NIST", "AU"])
@pytest.mark.parametrize("subtype", ["ULAW", "ALAW", "PCM_U8", "IMA_ADPCM"])
def test_narrow_codings_decode_as_libsndfile_decodes_them(format, subtype):
    if soundfile.check_format(format, subtype):
        data = encoded(np.arange(-32768, 32768, 3).astype(np.int16), format=format, subtype=subtype)
        np.testing.assert_array_equal(read_audio(data)[0], soundfile.read(io.BytesIO(data), dtype="float32")[0])


LOSSY = {
    "Vorbis": lambda x: encoded(x, format="OGG", compression_level=0),
    "Opus": lambda x: encoded(x, format="OGG", subtype="OPUS", compression_level=0.5),
    "MP3": lambda x: encoded(x, format="MP3", compression_level=0),
    "MP3 with a tag": lambda x: by_ffmpeg(x, "mp3", "libmp3lame"),
    "WebM": lambda x: by_ffmpeg(x, "webm", "libopus", 48000),
    "live WebM": lambda x: by_ffmpeg(x, "webm", "libopus", 48000, live="1"),
    "M4A": lambda x: by_ffmpeg(x, "ipod", "aac", 44100),
    "mu-law": lambda x: encoded(x, subtype="ULAW"),
}


@no_warning
@pytest.mark.parametrize("kind", LOSSY)
def test_a_lossy_file_gives_nearly_the_clean_result_whatever_its_name(speech, kind, tmp_path):
    (path := tmp_path / "misnamed.raw").write_bytes(LOSSY[kind](speech))
    samples, rate = read_audio(path)
    got, wanted = process(samples, sample_rate=rate).features, process(speech).features
    assert len(wanted) <= len(got) <= len(wanted) + 3
    assert spread_error(got[: len(wanted)], wanted) < 0.2


@no_warning
@pytest.mark.parametrize("kind", ["Vorbis", "Opus", "MP3", "MP3 with a tag"])
def test_files_joined_end_to_end_are_read_whole(speech, kind):
    parts = [LOSSY[kind](part) for part in (speech[:48000], speech[48000:])]
    np.testing.assert_array_equal(read_audio(b"".join(parts))[0], np.concatenate([read_audio(p)[0] for p in parts]))


@pytest.mark.parametrize("tail", [bytes(800) + b"\1\2" * 99, b"abcd" * 99], ids=["silence", "like a chunk's name"])
def test_samples_past_an_out_of_date_size_are_kept_whatever_they_look_like(tail):
    assert len(read_audio(riff(chunk(b"fmt ", FMT), chunk(b"data", bytes(20))) + tail)[0]) == 10 + len(tail) // 2


@no_warning
def test_a_variable_rate_mp3_with_no_length_keeps_its_tail(speech):
    x = np.concatenate([speech, np.zeros(160000, np.int16), speech[:16000]])
    data = encoded(x, format="MP3", bitrate_mode="VARIABLE").replace(b"Xing", b"none", 1)
    loud_first = data[data.index(data[:2], 2000) :]
    assert len(read_audio(loud_first)[0]) > len(x) - 16000


@pytest.mark.parametrize("kind", ["WebM", "M4A"])
def test_without_the_av_extra_the_message_names_it(speech, kind, monkeypatch):
    data = LOSSY[kind](speech)
    monkeypatch.setitem(sys.modules, "av", None)
    with pytest.raises(EvenvoiceError, match=rf"{kind}.*evenvoice\[av\]"):
        read_audio(data)


@pytest.mark.parametrize(
    ("encoding", "subtype"), [("s16le", "PCM_16"), ("f32le", "FLOAT"), ("mulaw", "ULAW"), ("alaw", "ALAW")]
)
def test_raw_samples(speech, encoding, subtype):
    data = encoded(speech / 32768, format="RAW", subtype=subtype)
    wanted = soundfile.read(
        io.BytesIO(data), dtype="float32", samplerate=8000, channels=1, format="RAW", subtype=subtype
    )
    np.testing.assert_equal(read_audio(data, sample_rate=8000, encoding=encoding), wanted)


@pytest.mark.parametrize("source", [io.BytesIO, Pipe])
@pytest.mark.parametrize("weights", [(1, 1), (1, -1), (0, 1), (1, 0), (0, 0, 1, 0, 0, 0)], ids=str)
def test_channels_that_a_plain_mean_would_spoil(speech, weights, source):
    data = encoded(speech[:, None] * np.array(weights, np.int16))
    np.testing.assert_array_equal(read_audio(source(data))[0] * 32768, speech)


def test_a_dead_channels_hiss_and_offset_are_left_out(speech, rng):
    dead = (3000 + 5 * rng.standard_normal(len(speech))).astype(np.int16)
    np.testing.assert_array_equal(read_audio(encoded(np.stack([dead, speech], 1), format="FLAC"))[0] * 32768, speech)


def test_both_sides_of_a_call_are_kept_unless_one_is_named(speech):
    sides = np.stack([np.append(speech, 0 * speech), np.append(0 * speech, speech)], axis=1)
    np.testing.assert_array_equal(read_audio(encoded(sides))[0] * 65536, np.tile(speech, 2))
    np.testing.assert_array_equal(read_audio(encoded(sides), channel=1)[0] * 32768, sides[:, 1])
    with pytest.raises(EvenvoiceError, match=r"no channel 2.*has 2"):
        read_audio(encoded(sides), channel=2)


TRUNCATABLE = {
    name: lambda x, name=name: encoded(x, format=name) for name in ("WAV", "RF64", "FLAC", "AIFF", "NIST")
} | {name: LOSSY[name] for name in ("Vorbis", "Opus", "MP3", "WebM")}


@pytest.mark.parametrize("kind", TRUNCATABLE)
def test_a_truncated_file_gives_what_it_holds_with_a_warning(speech, kind):
    data = TRUNCATABLE[kind](speech)
    with pytest.warns(AudioWarning, match="truncated"):
        samples, rate = read_audio(data[: len(data) * 6 // 10])
    assert 0.48 < len(samples) / rate / (len(speech) / 16000) < 0.65
    np.testing.assert_array_equal(samples[:-2000], read_audio(data)[0][: len(samples) - 2000])


@pytest.mark.parametrize(
    ("data", "options", "said"),
    [
        (b"", {}, "empty"),
        (b"<html>Not found</html>" * 40, {}, "not an audio file"),
        (b"RIFF\0\0\0\0WAVEfmt ", {}, "ends inside its header"),
        (riff(chunk(b"data", b"\0\0")), {}, "before any fmt chunk"),
        (encoded(np.array([0.1, np.nan]), subtype="FLOAT"), {}, "NaN"),
        (encoded(np.array([[0.1, np.nan]]), subtype="FLOAT"), {}, "NaN"),
        (encoded(np.array([0.1, 9000]), subtype="FLOAT"), {}, "int16 scale"),
        (b"\x1a\x45\xdf\xa3" + bytes(99), {"encoding": "s16le", "sample_rate": 48000}, "WebM, not raw samples"),
        (bytes(100), {"encoding": "s16le"}, "Give sample_rate"),
        (bytes(100), {"encoding": "s16", "sample_rate": 8000}, "Did you mean s16le"),
        (b"fLaC" + bytes(99), {}, "FLAC file cannot be decoded"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_not_audio_is_named(data, options, said):
    with pytest.raises(EvenvoiceError, match=said):
        read_audio(data, **options)


def test_a_header_outranks_a_stated_rate_and_says_so(speech):
    with pytest.warns(AudioWarning, match="16000 Hz"):
        assert read_audio(encoded(speech), sample_rate=8000, encoding="mulaw")[1] == 16000


def test_a_small_file_that_decodes_to_long_is_stopped_at_the_limit():
    with (
        pytest.raises(LimitError, match="5 s"),
        open_audio(io.BytesIO(encoded(np.zeros((960000, 2)), format="FLAC")), InputOptions(), 5),
    ):
        pass


@given(st.sampled_from([*HAND_MADE, "stereo"]), st.integers(1, 700))
def test_a_wav_stream_may_be_cut_anywhere(speech, how, size):
    x = speech[:17000]
    data = encoded(np.stack([x, -x], 1), subtype="PCM_24") if how == "stereo" else HAND_MADE[how](x.tobytes())
    decoder = StreamDecoder(InputOptions())
    parts = [decoder.feed(piece) for piece in pieces(data, size)] + [decoder.feed(b"", last=True)]
    np.testing.assert_array_equal(np.concatenate(parts) * 32768, x)


@pytest.mark.filterwarnings("ignore::evenvoice.AudioWarning")
@pytest.mark.parametrize("kind", [*TRUNCATABLE, "M4A"])
def test_a_damaged_header_gives_samples_or_a_clear_error(speech, kind):
    sound = (TRUNCATABLE | LOSSY)[kind](speech[:4000])

    @given(st.lists(st.tuples(st.integers(0, 90), st.integers(0, 255)), max_size=5), st.integers(0, len(sound)))
    def check(damage, cut):
        data = bytearray(sound)
        for place, value in damage:
            data[place] = value
        try:
            samples, rate = read_audio(bytes(data[: len(data) - cut]))
        except EvenvoiceError as error:
            assert str(error).endswith(".")
        else:
            assert np.isfinite(process(samples, sample_rate=rate).features).all()

    check()
