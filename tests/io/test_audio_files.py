"""Audio as people really send it. Files are made here, by libsndfile, by FFmpeg's libraries, and by hand."""

import io
import struct

import av
import numpy as np
import pytest
import scipy.signal
import soundfile
import soxr
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.signals import encoded
from evenvoice import AudioWarning, EvenvoiceError, read_audio
from evenvoice.errors import LimitError
from evenvoice.io.audio.files import open_audio
from evenvoice.io.audio.options import InputOptions
from evenvoice.io.audio.stream import StreamDecoder
from support import audio_frame, by_ffmpeg, pieces, process, spread_error

no_warning = pytest.mark.filterwarnings("error::evenvoice.AudioWarning")

ID3 = b"ID3\4\0\0\0\0\2\1" + bytes(257)
FMT = struct.pack("<HHIIHH", 1, 1, 16000, 32000, 2, 16)


def chunk(name, body, size=None, pad=True):
    return name + struct.pack("<I", len(body) if size is None else size) + body + b"\0" * (len(body) % 2 * pad)


def riff(*chunks):
    return chunk(b"RIFF", b"WAVE" + b"".join(chunks))


def peak_correlation(heard, wanted):
    """The correlation at the best lag."""
    return scipy.signal.correlate(heard, wanted).max() / np.linalg.norm(heard) / np.linalg.norm(wanted)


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
    "an ID3 tag before it": lambda pcm: ID3 + riff(chunk(b"fmt ", FMT), chunk(b"data", pcm)),
    **{
        f"24 bits in four bytes, {name}": lambda pcm, place=place: riff(
            chunk(b"fmt ", struct.pack("<HHIIHH", 1, 1, 16000, 64000, 4, 24)),
            chunk(b"data", place(np.frombuffer(pcm, "<i2").astype("<i4")).tobytes()),
        )
        for name, place in {
            "low": lambda x: x << 8 & 0xFFFFFF,
            "low with the sign above": lambda x: x << 8,
            "high": lambda x: x << 16,
        }.items()
    },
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
    "AAC with no container": lambda x: by_ffmpeg(x, "adts", "aac", 44100),
    "mu-law": lambda x: encoded(x, subtype="ULAW"),
}


@no_warning
@pytest.mark.parametrize("kind", LOSSY)
def test_a_lossy_file_gives_nearly_the_clean_result_whatever_its_name(speech, kind, tmp_path):
    (path := tmp_path / "misnamed.raw").write_bytes(LOSSY[kind](speech))
    samples, rate = read_audio(path)
    got, wanted = process(samples, sample_rate=rate).features, process(speech).features
    assert len(wanted) <= len(got) <= len(wanted) + 5
    assert peak_correlation(soxr.resample(samples, rate, 16000), speech / 32768) > 0.95
    assert "no container" in kind or spread_error(got[: len(wanted)], wanted) < 0.2  # That cannot state its lag.


@no_warning
@pytest.mark.parametrize(("format", "subtype"), [("OGG", "VORBIS"), ("CAF", "ALAC_16")])
@pytest.mark.parametrize("length", [3000, 16000, 160001])
def test_the_last_samples_are_kept_and_no_more(format, subtype, length):
    data = encoded(np.sin(np.arange(length) / 50) / 3, format=format, subtype=subtype)
    np.testing.assert_allclose(read_audio(data)[0], soundfile.read(io.BytesIO(data))[0], atol=1e-4)


@no_warning
@pytest.mark.parametrize("kind", ["Vorbis", "Opus", "MP3", "MP3 with a tag"])
def test_files_joined_end_to_end_are_read_whole(speech, kind):
    parts = [LOSSY[kind](part) for part in (speech[:48000], speech[48000:])]
    (both, rate), (first, second) = read_audio(b"".join(parts)), (read_audio(part)[0] for part in parts)
    assert 0 <= len(both) - len(first) - len(second) < 0.15 * rate  # An encoder's padding stays in at the join.
    np.testing.assert_array_equal(both[: len(first)], first)
    assert peak_correlation(both[len(first) :], second) > 0.999


@pytest.mark.parametrize("tail", [bytes(800) + b"\1\2" * 99, b"abcd" * 99], ids=["silence", "like a chunk's name"])
def test_samples_past_an_out_of_date_size_are_kept_whatever_they_look_like(tail):
    assert len(read_audio(riff(chunk(b"fmt ", FMT), chunk(b"data", bytes(20))) + tail)[0]) == 10 + len(tail) // 2


@no_warning
def test_a_variable_rate_mp3_with_no_length_keeps_its_tail(speech):
    x = np.concatenate([speech, np.zeros(160000, np.int16), speech[:16000]])
    data = encoded(x, format="MP3", bitrate_mode="VARIABLE").replace(b"Xing", b"none", 1)
    loud_first = data[data.index(data[:2], 2000) :]
    assert len(read_audio(loud_first)[0]) > len(x) - 16000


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
        open_audio(io.BytesIO(encoded(np.zeros((960000, 2)), format="FLAC")), InputOptions(), 5) as recording,
    ):
        list(recording)


@given(
    st.sampled_from([*(how for how in HAND_MADE if not how.endswith(("before it", "high"))), "stereo"]),
    st.integers(1, 700),
)
def test_a_wav_stream_may_be_cut_anywhere(speech, how, size):
    x = speech[:17000]
    data = encoded(np.stack([x, -x], 1), subtype="PCM_24") if how == "stereo" else HAND_MADE[how](x.tobytes())
    decoder = StreamDecoder(InputOptions(channel=0))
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


def gsm(x):
    return encoded(soxr.resample(x, 16000, 8000), 8000, format="RAW", subtype="GSM610")


OTHERS = {
    "G.722 in WAV": lambda x: by_ffmpeg(x, "wav", "g722"),
    "MP3 in WAV": lambda x: by_ffmpeg(x, "wav", "libmp3lame"),
    "G.721 in AU": lambda x: encoded(x, format="AU", subtype="G721_32"),
    "GSM with no header": gsm,
    "AVI": lambda x: by_ffmpeg(x, "avi", "libmp3lame"),
    "WMA": lambda x: by_ffmpeg(x, "asf", "wmav2"),
    "MPEG-TS": lambda x: by_ffmpeg(x, "mpegts", "aac"),
    "AC-3": lambda x: by_ffmpeg(x, "ac3", "ac3", 48000),
    "WavPack": lambda x: by_ffmpeg(x, "wv", "wavpack"),
    "IRCAM": lambda x: encoded(x, format="IRCAM"),
    "an MP3 that starts in mid-frame": lambda x: by_ffmpeg(x, "mp3", "libmp3lame", write_xing="0")[300:],
    "a FLAC with a tag after it": lambda x: encoded(x, format="FLAC") + b"TAG" + bytes(125),
    "a FLAC with a tag before it": lambda x: ID3 + encoded(x, format="FLAC"),
}


@no_warning
@pytest.mark.parametrize("kind", OTHERS)
def test_less_usual_files_are_read_whole(speech, kind):
    samples, rate = read_audio(OTHERS[kind](speech))
    assert len(samples) / rate == pytest.approx(len(speech) / 16000, abs=0.15)
    assert peak_correlation(soxr.resample(samples, rate, 16000), speech / 32768) > 0.85
    assert "FLAC" not in kind or np.array_equal(samples * 32768, speech)


@no_warning
@pytest.mark.parametrize("format", ["MP3", "OGG"])
@pytest.mark.parametrize(("rate", "channels"), [(44100, 1), (16000, 2)])
def test_a_file_that_changes_its_rate_or_channels_is_read_to_its_end(speech, format, rate, channels):
    later = np.tile(soxr.resample(speech[48000:] / 32768, 16000, rate)[:, None], channels)
    samples, found = read_audio(encoded(speech[:48000], format=format) + encoded(later, rate, format=format))
    assert (found, len(samples)) == (16000, pytest.approx(len(speech), abs=2400))
    assert peak_correlation(samples[48000:], speech[48000:] / 32768) > 0.95


def test_the_default_track_is_read(speech):
    with av.open(file := io.BytesIO(), "w", format="mp4") as media:
        streams = [media.add_stream("aac", rate=16000, layout="mono") for _ in range(2)]
        streams[1].disposition = av.stream.Disposition.default
        for stream, x in zip(streams, (0 * speech, speech), strict=True):
            media.mux(stream.encode(audio_frame(x, 16000)) + stream.encode(None))
    assert peak_correlation(read_audio(file.getvalue())[0], speech / 32768) > 0.95


@no_warning
def test_a_gap_in_the_timestamps_is_silence(speech):
    with av.open(file := io.BytesIO(), "w", format="webm") as media:
        stream = media.add_stream("libopus", rate=16000, layout="mono")
        for packet in stream.encode(audio_frame(speech[:64000], 16000)) + stream.encode(None):
            packet.pts = packet.dts = packet.pts + 48000 * (packet.pts >= 32000)
            media.mux(packet)
    samples, rate = read_audio(file.getvalue())
    assert len(samples) / rate == pytest.approx(7, abs=0.03)
    assert not samples[round(2.1 * rate) : round(4.9 * rate)].any()


@pytest.mark.parametrize("format", ["FLAC", "OGG"])
def test_eight_channels(speech, format):
    assert peak_correlation(read_audio(encoded(np.tile(speech[:, None], 8), format=format))[0], speech / 32768) > 0.95


@pytest.mark.parametrize("source", [io.BytesIO, Pipe])
@pytest.mark.parametrize(("gain", "turns"), [(0.02, 1), (0.5, 100)])
def test_a_quiet_or_seldom_heard_talker_keeps_their_channel(speech, gain, turns, source):
    turn = speech[8000:24000] / 32768
    sides = np.stack([np.append(np.tile(turn, turns), 0 * turn), np.append(np.zeros(turns * 16000), gain * turn)], 1)
    heard = read_audio(source(encoded(sides, subtype="FLOAT")))[0]
    np.testing.assert_allclose(heard[-12000:], gain * turn[-12000:] / 2, atol=1e-6)


@given(
    st.sampled_from([b"\xff\xff", b"\xff\xfb", b"\xff\xf1", b"\xff\xe3", b"G\0", b"\x0b\x77"]), st.integers(0, 99999)
)
def test_raw_samples_are_never_taken_for_a_container(speech, start, at):
    data = start + speech[at:].tobytes()
    with pytest.raises(EvenvoiceError, match="give sample_rate and encoding"):
        read_audio(data)
    assert len(read_audio(data, sample_rate=8000, encoding="s16le")[0]) == len(data) // 2


@pytest.mark.parametrize("subtype", ["ULAW", "ALAW"])
@pytest.mark.parametrize("level", [0, 3, 30])
def test_nor_is_a_quiet_telephone_line(rng, subtype, level):
    with pytest.raises(EvenvoiceError, match="give sample_rate and encoding"):
        read_audio(encoded(np.int16(level * rng.standard_normal(16000)), format="RAW", subtype=subtype))


@pytest.mark.parametrize("size", [7, 9999])
@pytest.mark.parametrize(("kind", "name"), [("AAC with no container", "AAC"), ("MP3", "MP3")])
def test_frames_with_no_signature_are_refused_as_raw_samples(speech, kind, name, size):
    decoder = StreamDecoder(InputOptions(sample_rate=16000, encoding="s16le"))
    with pytest.raises(EvenvoiceError, match=f"{name}, not raw samples"):
        assert not sum(len(decoder.feed(piece)) for piece in pieces(LOSSY[kind](speech), size))


def test_a_playlist_does_not_open_the_file_that_it_names(speech, tmp_path):
    (tmp_path / "other.wav").write_bytes(encoded(speech))
    for text in ("ffconcat version 1.0\nfile other.wav\n", "#EXTM3U\n#EXT-X-TARGETDURATION:9\n#EXTINF:8,\nother.wav\n"):
        (tmp_path / "list.m3u8").write_text(text)
        with pytest.raises(EvenvoiceError, match="not an audio file"):
            read_audio(tmp_path / "list.m3u8")


@pytest.mark.parametrize("sync", [b"\xff\xfb\x90", b"\xff\xf1\x50", b"\xff\xfd\x80"], ids=["MP3", "AAC", "MP2"])
@pytest.mark.parametrize(("encoding", "subtype"), [("s16le", "PCM_16"), ("mulaw", "ULAW")])
@pytest.mark.parametrize("size", [400, 1000, 2000, 4096, 40000])
def test_raw_samples_that_begin_like_a_frame_are_still_samples(speech, sync, encoding, subtype, size):
    for gain in 1, 1e-3, 0:
        data = sync + encoded(gain * speech / 32768, format="RAW", subtype=subtype)[3:size]
        assert len(read_audio(data, sample_rate=8000, encoding=encoding)[0]) == size // (1 + (encoding == "s16le"))


@pytest.mark.parametrize("kind", ["MP3", "AAC with no container"])
def test_a_very_short_clip_with_no_signature_is_read(speech, kind):
    assert read_audio(LOSSY[kind](speech[8000:8800]))[0].any()
