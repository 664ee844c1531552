"""The `evenvoice` command, run as a user runs it."""

import io
import json
import os
import shutil
import signal
import struct
import subprocess
import sys
from functools import partial

import kaldi_native_fbank as knf
import kaldiio
import matplotlib.image
import numpy as np
import psutil
import pytest
import scipy.signal
import soundfile
import soxr

from benchmarks.signals import encoded
from evenvoice import Config, Processor, read_audio
from evenvoice.engine.front.samples import to_pcm
from in_process import run
from support import SAMPLE, command, default_signals, eventually, process, python

READERS = {
    "npy": np.load,
    "csv": lambda path: np.loadtxt(path, np.float32, delimiter=","),
    "json": lambda path: np.float32(json.loads(path.read_text())["features"]),
    "ark": lambda path: kaldiio.load_scp(str(path.with_suffix(".scp")))["sample"],
    "mfc": lambda path: np.fromfile(path, "<f4")[1:].reshape(-1, 26),
    "htk": lambda path: np.roll(np.fromfile(path, ">f4")[3:].reshape(-1, 2, 13), 1, axis=2).reshape(-1, 26),
}


@pytest.mark.parametrize("name", READERS)
def test_each_format_holds_the_librarys_features(speech, tmp_path, name):
    output, wanted = tmp_path / f"out.{name}", process(speech, preset="kaldi", deltas=1, warp_method="ife").features
    assert (
        run("extract", SAMPLE, "-o", output, "--preset", "kaldi", "--deltas", 1, "--warp_method", "ife").returncode == 0
    )
    np.testing.assert_array_equal(READERS[name](output), wanted)
    headers = {
        "htk": struct.pack(">iihH", len(wanted), 100000, 104, 6 + 0o400 + 0o4000 + 0o20000),
        "mfc": struct.pack("<i", wanted.size),
    }
    assert output.read_bytes().startswith(headers.get(name, b""))


def test_standard_input_to_standard_output(speech):
    for data, flags in [(SAMPLE.read_bytes(), []), (speech.tobytes(), ["--sample-rate", 16000, "--encoding", "s16le"])]:
        done = command("extract", "-", "-o", "-", "--format", "npy", "--no-cmn", *flags, input=data)
        np.testing.assert_array_equal(np.load(io.BytesIO(done.stdout)), process(speech, cmn=False).features)


@pytest.fixture
def data_dir(tmp_path, speech):
    folder = tmp_path / "data"
    folder.mkdir()
    for key, part, rate in [
        ("a1", speech[:50000], 16000),
        ("a2", speech[50000:], 48000),
        ("b1", speech[50000:], 16000),
        ("b2", speech[:9], 16000),
    ]:
        soundfile.write(folder / f"{key}.wav", part if rate == 16000 else soxr.resample(part, 16000, rate), rate)
    (folder / "wav.scp").write_text("a1 a1.wav\nb1 b1.wav\na2 a2.wav\nb2 b2.wav\n")
    (folder / "utt2spk").write_text("a1 a\na2 a\nb1 b\nb2 b\n")
    return folder


def test_a_data_directory_carries_state_within_each_speaker(data_dir, speech, tmp_path):
    assert command("extract", data_dir, "-o", tmp_path / "new/feats.ark", "-j", 2).returncode == 0
    archive, index = (
        dict(kaldiio.load_ark(str(tmp_path / "new/feats.ark"))),
        kaldiio.load_scp(str(tmp_path / "new/feats.scp")),
    )
    assert list(archive) == list(index) == ["a1", "b1", "a2", "b2"]
    first = Processor()
    wanted = {"a1": first.process(speech[:50000]), "b1": process(speech[50000:])}
    wanted["a2"] = Processor(Config(sample_rate=48000), first.state()).process(read_audio(data_dir / "a2.wav")[0])
    for key, frames in wanted.items():
        np.testing.assert_array_equal(archive[key], frames.features)
        np.testing.assert_array_equal(index[key], frames.features)
    assert len(archive["b2"]) == 0


@pytest.mark.parametrize("blow", ["Ctrl-C", "a worker is killed", "the command is killed"])
def test_a_corpus_that_is_stopped_leaves_no_archive_and_no_worker(tmp_path, blow):
    (tmp_path / "wav.scp").write_text("".join(f"{n} {SAMPLE}\n" for n in range(20000)))
    arguments = [sys.executable, "-m", "evenvoice", "extract", tmp_path, "-o", tmp_path / "out.ark", "-j", "2"]
    with subprocess.Popen(arguments, stderr=subprocess.PIPE, preexec_fn=default_signals, process_group=0) as child:
        assert b"Extracting" in child.stderr.readline()
        first = psutil.Process(child.pid).children()[0]
        if blow == "Ctrl-C":
            os.killpg(child.pid, signal.SIGINT)
        else:
            (first if "worker" in blow else child).kill()
        said = child.communicate(timeout=30)[1]  # The pipe stays open for as long as a worker lives.
    assert child.returncode and b"Traceback" not in said
    assert (b"worker process died" in said) == ("worker" in blow)
    assert not (tmp_path / "out.ark").exists()


def test_one_bad_file_is_reported_and_the_rest_finish(data_dir, tmp_path):
    (data_dir / "wav.scp").unlink()
    (data_dir / "a2.wav").write_text("not audio")
    (data_dir / "b1.wav").write_bytes((data_dir / "b1.wav").read_bytes()[:50001])
    done = run("extract", data_dir, "-o", tmp_path / "out")
    assert done.returncode == 1
    assert "error: a2: This is not an audio file" in done.stderr
    assert "warning: b1: The audio is truncated" in done.stderr
    assert sorted(path.name for path in (tmp_path / "out").iterdir()) == [
        "a1.npy",
        "b1.npy",
        "b2.npy",
        "spk2warp",
        "utt2dur",
        "utt2num_frames",
    ]


def test_a_piped_command_runs_only_when_allowed(tmp_path, speech):
    shutil.copy(SAMPLE, tmp_path)
    (tmp_path / "wav.scp").write_text("u touch ran; cat sample.flac |\n")
    assert "--allow-commands" in run("extract", ".", "-o", "out", cwd=tmp_path).stderr
    assert not (tmp_path / "ran").exists()
    assert run("extract", ".", "-o", "out", "--allow-commands", cwd=tmp_path).returncode == 0
    np.testing.assert_array_equal(np.load(tmp_path / "out/u.npy"), process(speech).features)


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        ("extract a1.wav -o a1.wav --format npy", "is an input"),
        ("normalize a1.wav -o ./link.wav", "is an input"),
        ("extract . -o wav.ark", "wav.scp is an input"),
        ("extract . -o all.npy", "holds one utterance"),
        ("extract a1.wav -o out.txt", "--format"),
        ("extract missing.wav -o out.npy", "There is no missing.wav"),
        ("extract a1.wav -o a1.wav/out.npy", "Cannot write"),
        ("extract a1.wav -o out.npy --warp 7", "0.7 to 1.5"),
        ("extract a1.wav -o out.npy --model a1.wav", "not an evenvoice model"),
        ("extract nan.wav -o old.npy", "NaN"),
        ("normalize nan.wav -o a1.wav", "NaN"),
        ("normalize . -o .", "is an input"),
        ("normalize . -o all.wav", "Name a folder"),
        ("normalize a1.wav -o out.wav --raw", "no header"),
        ("normalize a1.wav -o out.wav --output-rate 16k", "Give `input`"),
        ("extract a1.wav -o out.npy --state old.npy", "old.npy: This is not an evenvoice state"),
        ("extract a1.wav -o out.json --state out.json", "both an output and a state"),
        ("extract nan.wav -o out.npy --state new.json", "NaN"),
        ("extract . -o out --state old.npy", "Name a folder"),
        ("plot b2.wav -o out.png", "shorter than one frame"),
        ("evaluate .", "no transcripts"),
        ("serve --max-streams 0", "above 0"),
    ],
)
def test_a_mistake_gets_one_line_and_changes_no_file(data_dir, speech, arguments, said):
    (data_dir / "link.wav").symlink_to("a1.wav")
    (data_dir / "old.npy").write_text("kept")
    (data_dir / "nan.wav").write_bytes(encoded(np.append(speech / 32768, np.nan), subtype="FLOAT"))
    before = {path: path.read_bytes() for path in data_dir.iterdir()}
    done = run(*arguments.split(), cwd=data_dir)
    assert done.returncode == 1
    assert said in done.stderr.splitlines()[-1]
    assert {path: path.read_bytes() for path in data_dir.iterdir()} == before


def test_a_setting_with_no_effect_gets_one_line(tmp_path):
    done = run("normalize", SAMPLE, "-o", tmp_path / "a.wav", "--prime", "--warp", "none", "--warp-method", "ife")
    assert (done.returncode, done.stderr.count("no effect")) == (0, 1)
    assert "warning: warp_method=ife has no effect, since warp is none. Leave it out." in done.stderr.splitlines()


def test_a_key_cannot_write_outside_the_folder(data_dir):
    (data_dir / "wav.scp").write_text("../escaped a1.wav\n")
    assert "outside" in run("extract", ".", "-o", "out", cwd=data_dir).stderr
    assert not (data_dir / "escaped.npy").exists()


def test_normalize_writes_the_librarys_audio(speech, tmp_path):
    done = run("normalize", SAMPLE, "-o", tmp_path / "out.wav")
    assert (done.returncode, done.stderr) == (0, "")
    assert soundfile.read(tmp_path / "out.wav", dtype="int16")[0].tobytes() == to_pcm(process(speech, audio=True).audio)


def test_normalize_answers_in_a_pipe_before_its_input_ends(speech):
    arguments = [sys.executable, "-m", "evenvoice", "normalize", "-", "-o", "-"]
    with subprocess.Popen(arguments, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as child:
        data = encoded(speech[:16000])
        child.stdin.write(data[:20001])
        child.stdin.flush()
        early = child.stdout.read(16000)
        child.stdin.write(data[20001:])
        child.stdin.close()
        assert to_pcm(read_audio(early + child.stdout.read())[0]) == to_pcm(process(speech[:16000], audio=True).audio)


def test_plot_draws_a_picture(tmp_path):
    assert run("plot", SAMPLE, "-o", tmp_path / "out.png").returncode == 0
    picture = matplotlib.image.imread(tmp_path / "out.png")[..., :3]
    before, after = picture[60:230, 100:1100], picture[320:490, 100:1100]
    assert after.mean() < 0.9 * before.mean()  # The noise has gone dark.


def test_help_imports_nothing_heavy():
    assert (
        python("import sys, evenvoice.cli.main; print({'numpy', 'numba', 'fastapi'} & set(sys.modules))") == "set()\n"
    )


def table(path):
    return dict(line.split(None, 1) for line in path.read_text().splitlines())


def test_extract_lists_each_utterances_frames_and_seconds(data_dir, tmp_path):
    assert run("extract", data_dir, "-o", tmp_path / "feats.ark", "--preset", "lhotse", "--bands", 64).returncode == 0
    archive = kaldiio.load_scp(str(tmp_path / "feats.scp"))
    assert archive["a1"].shape == (313, 64)
    assert table(tmp_path / "utt2num_frames") == {key: str(len(rows)) for key, rows in archive.items()}
    seconds = {key: soundfile.info(data_dir / f"{key}.wav").duration for key in ("a1", "a2", "b1", "b2")}
    assert {key: float(text) for key, text in table(tmp_path / "utt2dur").items()} == pytest.approx(seconds, abs=1e-6)


def kaldi_bands(x, warp):
    """Log Mel energies through Kaldi's own filters at that --vtln-warp, less their mean."""
    options = knf.MelBanksOptions()
    options.num_bins = 23
    banks = knf.MelBanks(options, knf.FrameExtractionOptions(), warp)
    spectra = scipy.signal.stft(x, nperseg=400, noverlap=240, nfft=512)[2].T
    bands = np.log([banks.compute(np.abs(each) ** 2) + 1e-12 for each in spectra])[:, :19]
    return bands - bands.mean(axis=0)


def test_spk2warp_is_what_kaldi_needs_to_bring_two_speakers_together(speech, tmp_path):
    """The second is the first played 12% faster, so that its formants are higher."""
    voices = {"low": np.tile(speech / 32768, 2), "high": soxr.resample(np.tile(speech / 32768, 2), 1.12, 1)}
    for name, x in voices.items():
        soundfile.write(tmp_path / f"{name}.wav", x, 16000)
    assert run("extract", tmp_path, "-o", tmp_path / "out", "--preset", "kaldi").returncode == 0
    warps = {name: float(text) for name, text in table(tmp_path / "out/spk2warp").items()}

    def distance(low_warp, high_warp):
        low, high = kaldi_bands(voices["low"], low_warp), kaldi_bands(voices["high"], high_warp)
        same_moments = np.minimum(np.rint(1.12 * np.arange(len(high))).astype(int), len(low) - 1)
        return np.abs(high - low[same_moments]).mean()

    assert warps["low"] / warps["high"] == pytest.approx(1.12, abs=0.04)
    assert distance(warps["low"], warps["high"]) < 0.7 * distance(1, 1)


@pytest.mark.parametrize("flags", [[], ["--output-rate", 44100], ["--split"]], ids=str)
def test_a_flac_holds_what_a_wav_does(tmp_path, flags):
    for name in "out.wav", "out.FLAC":
        assert run("normalize", SAMPLE.parent / "samples/talkers.flac", "-o", tmp_path / name, *flags).returncode == 0
    assert soundfile.info(tmp_path / "out.FLAC").format == "FLAC"
    np.testing.assert_equal(soundfile.read(tmp_path / "out.FLAC"), soundfile.read(tmp_path / "out.wav"))


def test_normalize_makes_a_data_directory_with_state_carried_per_speaker(data_dir, speech, tmp_path):
    (data_dir / "segments").write_text("a-2 a1 1.5 3\nb-1 b1 0 1\na-1 a1 0 1.5\nc-1 b2 5 6\n")
    (data_dir / "utt2spk").write_text("a-1 a\na-2 a\nb-1 b\nc-1 c\n")
    (data_dir / "text").write_text("a-1 d\u00e9j\u00e0 vu\na-2\nb-1 two\nc-1 lost\n", "utf-16")
    (data_dir / "spk2gender").write_text("c f\nb f\na m\n")
    done, out = run("normalize", "data", "-o", "new data", "-j", 2, cwd=tmp_path), tmp_path / "new data"
    assert (done.returncode, "1 of 4 utterances failed" in done.stderr) == (1, True)
    assert {path.name: path.read_text() for path in out.iterdir() if path.suffix != ".wav"} == {
        "wav.scp": "".join(f"{key} {out / key}.wav\n" for key in ("a-1", "a-2", "b-1")),
        "utt2spk": "a-1 a\na-2 a\nb-1 b\n",
        "spk2utt": "a a-1 a-2\nb b-1\n",
        "text": "a-1 d\u00e9j\u00e0 vu\na-2\nb-1 two\n",
        "spk2gender": "a m\nb f\n",
        **dict.fromkeys(["utt2dur", "reco2dur"], "a-1 1.5\na-2 1.5\nb-1 1\n"),
    }
    processor, written = Processor(Config(audio=True)), kaldiio.load_scp(str(out / "wav.scp"))
    for key, part in [("a-2", speech[24000:48000]), ("a-1", speech[:24000])]:
        assert written[key][1].tobytes() == to_pcm(processor.process(part).audio)


def test_a_state_file_carries_a_speaker_from_one_command_to_the_next(speech, tmp_path):
    state, processor = tmp_path / "me.json", Processor()
    for arguments in (
        ["normalize", "-o", tmp_path / "a.wav", "--target", "classic"],
        ["extract", "-o", tmp_path / "a.npy"],
    ):
        assert run(*arguments, SAMPLE, "--state", state).returncode == 0
        wanted = processor.process(speech).features
        assert json.loads(state.read_text()) == processor.state()
        state.write_text(json.dumps(processor.state(), indent=2), "utf-16")
    np.testing.assert_array_equal(np.load(tmp_path / "a.npy"), wanted)


def test_a_corpus_keeps_a_state_for_each_speaker(data_dir, speech, tmp_path):
    processor = Processor()
    for _ in range(2):
        assert run("extract", data_dir, "-o", tmp_path / "out", "--state", tmp_path / "states").returncode == 0
        np.testing.assert_array_equal(np.load(tmp_path / "out/b1.npy"), processor.process(speech[50000:]).features)
    assert sorted(path.name for path in (tmp_path / "states").iterdir()) == ["a.json", "b.json"]


def test_prime_hears_the_first_30_s_beforehand(speech, tmp_path):
    x, processor = np.tile(speech, 5), Processor()
    soundfile.write(tmp_path / "long.flac", x, 16000)
    assert run("extract", tmp_path / "long.flac", "-o", tmp_path / "out.npy", "--prime").returncode == 0
    processor.prime(x[: 30 * 16000])
    np.testing.assert_array_equal(np.load(tmp_path / "out.npy"), processor.process(x).features)


@pytest.mark.parametrize(("arguments", "hearings"), [([SAMPLE], 2), ([SAMPLE, "--no-prime"], 1), (["-"], 1)])
def test_transcribe_primes_unless_told_not_to_or_in_a_pipe(speech, tmp_path, arguments, hearings):
    (tmp_path / "words.gram").write_text("#JSGF V1.0; grammar g; public <g> = (this | is | a | test | one | two)+;")
    flags = ["--state", tmp_path / "me.json", "--grammar", tmp_path / "words.gram"]
    start = partial(command, input=encoded(speech)) if arguments == ["-"] else run
    done = start("transcribe", *arguments, *flags)
    processor = Processor()
    for _ in range(hearings):
        processor.process(speech)
    assert (b"test" in done.stdout, json.loads((tmp_path / "me.json").read_text())) == (True, processor.state())


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP])
def test_a_live_recording_is_kept_however_it_is_stopped(speech, tmp_path, stop):
    arguments = [sys.executable, "-m", "evenvoice", "normalize", "-", "-o", tmp_path / "x.wav"]
    with subprocess.Popen(
        arguments, stdin=subprocess.PIPE, stderr=subprocess.PIPE, preexec_fn=default_signals
    ) as child:
        child.stdin.write(encoded(speech)[:40] + b"\xff" * 4 + speech[:48000].tobytes())
        child.stdin.flush()
        eventually(lambda: any(path.stat().st_size > 9000 for path in tmp_path.iterdir()))
        child.send_signal(stop)
        assert (child.wait(30), b"3.0 s that were heard are in" in child.stderr.read()) == (0, True)
    assert soundfile.read(tmp_path / "x.wav", dtype="int16")[0].tobytes() == to_pcm(
        process(speech[:48000], audio=True).audio
    )


def test_normalize_fits_in_a_pipe_of_raw_samples_at_the_inputs_rate(speech):
    heard = soxr.resample(speech, 16000, 48000)
    flags = "--encoding s16le --sample-rate 48000 --target neural --raw --output-rate input -o -"
    got = np.frombuffer(command("normalize", "-", *flags.split(), input=heard.tobytes()).stdout, "<i2") / 32768
    wanted = soxr.resample(process(heard, sample_rate=48000, target="neural", audio=True).audio, 16000, 48000)
    assert len(got) == len(heard) and np.std(got - wanted) < 0.03 * wanted.std()


def test_normalize_writes_a_wav_at_the_rate_that_is_asked_for(tmp_path, speech):
    run("normalize", SAMPLE, "--output-rate", 22050, "-o", tmp_path / "out.wav")
    info = soundfile.info(tmp_path / "out.wav")
    assert info.samplerate == 22050 and info.duration == pytest.approx(len(speech) / 16000, abs=1e-3)


@pytest.mark.parametrize("module, arguments", [("evenvoice", ["serve"]), ("evenvoice_client", [])])
def test_the_help_is_whole_in_a_narrow_terminal(module, arguments):
    shown = command(*arguments, "--help", module=module, env=os.environ | {"COLUMNS": "80"}).stdout.decode()
    assert "--recognizer" in shown
    assert "\N{HORIZONTAL ELLIPSIS}" not in shown
    assert "<bool>" not in shown  # A switch takes no value.
