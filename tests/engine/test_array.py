"""Several microphones: WPE and the beamformer against independent truths, and the whole through faults and changes."""

from importlib.util import find_spec
from itertools import islice

import numpy as np
import pytest
import scipy.signal

from benchmarks import turns, whisper
from benchmarks.corpora import noises
from benchmarks.devices import DEVICES, DIFFUSE_FROM
from benchmarks.signals import LEVEL, RATE, amplitude, at_level, encoded, heard_at, hiss
from evenvoice import Config, Processor, read_audio
from evenvoice.engine.front import dereverberation
from evenvoice.engine.front.frame import MASK_LAG, Mask
from evenvoice.engine.front.places.separation import Separator
from evenvoice.evaluation.scoring import word_errors
from front import as_complex, as_records, gaussian, responses, through, voice
from in_process import run
from support import command, decibels, lacking, made_up_room, process, whisper_weights
from trainer.estimates import spectra_of

pytestmark = pytest.mark.filterwarnings("ignore:The layout")
PLAIN = {"noise": "none", "warp": "none", "audio": True}  # Only the front changes the sound.


def test_wpe_comes_to_what_nara_wpe_gives(speech, rng):
    if not find_spec("nara_wpe"):
        lacking("the package nara-wpe")
    from nara_wpe.wpe import wpe

    dry = np.concatenate([np.roll(speech, 7000 * n)[:: (-1) ** n] for n in range(8)])[: 25 * RATE].astype(float)
    x = np.array([heard_at(dry, made_up_room(rng, 0.5)) for _ in range(4)], np.float32)
    heard = spectra_of(x, RATE)
    before, got = as_complex(heard), as_complex(through(dereverberation.dereverberator(), heard))
    wanted = wpe(before.T[4:128], dereverberation.taps_for(4), dereverberation.DELAY, iterations=3).T

    def gap_db(z):
        return 10 * np.log10(np.sum(np.abs(z[800:, :, 4:128] - wanted[800:]) ** 2))

    assert gap_db(got) < gap_db(before) - 9


def test_the_beam_is_the_closed_forms_mvdr(rng):
    """The talker speaks in every other ten frames, and the mask says so."""
    steering, mixing, talking = (
        gaussian(rng, 4, 256),
        gaussian(rng, 256, 4, 4) * [3, 1, 1, 0.5],
        np.arange(1500) // 10 % 2,
    )
    source = 300 * gaussian(rng, 1500, 1, 256) * talking[:, None, None]
    noise = 30 * np.einsum("kij,tjk->tik", mixing, gaussian(rng, 1500, 4, 256))
    masks = np.zeros(1500, Mask)
    masks["talking"], masks["speech"] = np.roll(talking, MASK_LAG), np.roll(talking, MASK_LAG)[:, None]
    heard = source * steering + noise
    got = as_complex(through(Separator(), as_records(heard), masks))[1000:, 0]
    relative = (steering / steering[0]).T[..., None]
    weights = np.linalg.solve(mixing @ mixing.conj().swapaxes(1, 2), relative)
    weights /= relative.conj().swapaxes(1, 2) @ weights
    wanted, talker = np.einsum("ki,tik->tk", weights[..., 0].conj(), heard[1000:]), (source * steering)[1000:, 0]
    errors = [np.median(decibels(np.abs(y - talker).T, axis=1)) for y in (got, wanted, heard[1000:, 0])]
    assert abs(errors[0] - errors[1]) < 1 and errors[0] < errors[2] - 10


def mel_correlation(audio, dry):
    """The mean correlation of the two sounds' log Mel energies, band by band."""
    a, b = (process(x * (LEVEL / x.std()), features="fbank", cmn=False, **PLAIN).features for x in (audio, dry))
    a, b = (np.maximum(x, x.mean(0) - 1) for x in (a, b))
    return np.mean([np.corrcoef(first, second)[0, 1] for first, second in zip(a.T, b.T, strict=True)])


def array_places(room, microphones):
    """The responses from four far places, where the reverberation is as strong as the direct sound."""
    return [responses(4 * room + place, microphones, 0) for place in range(4)]


def in_noise(dry, place, snr_db=8):
    """The noise is diffuse, and falls with frequency as speech does."""
    noise = scipy.signal.lfilter([1], [1, -0.9], hiss(1, (4, len(dry))))
    tails = (each[DIFFUSE_FROM:] for each in array_places(0, place.shape[1]))
    around = at_level(sum(map(heard_at, noise, tails)), LEVEL / amplitude(snr_db))
    return at_level(heard_at(dry, place), LEVEL) + around + hiss(0, around.shape)


def steered(x, **fields):
    return process(x.clip(-1, 1), layout="M" * x.shape[1], **PLAIN | fields).audio


@pytest.fixture(scope="module")
def dry():
    return np.pad(voice(1, 12), (RATE // 2, 0))


@pytest.fixture(scope="module")
def room(dry):
    return in_noise(dry, array_places(0, 4)[0])


def test_more_microphones_do_better(dry):
    eight = in_noise(dry, array_places(0, 8)[0])
    scores = [mel_correlation(steered(eight[:, :: 8 // count]), dry) for count in (1, 2, 4, 8)]
    assert (np.diff(scores) > 0.01).all(), scores


@pytest.mark.parametrize("channel", [0, 2])
@pytest.mark.parametrize("fault", ["dead", "hissing", "clipped", "inverted", "a copy", "weak", "strong"])
def test_a_faulty_channel_does_no_harm(dry, room, channel, fault):
    x, own = room.copy(), room[:, channel]
    x[:, channel] = {
        "dead": 0,
        "hissing": hiss(5, len(x)),
        "clipped": (60 * own).clip(-1, 1),
        "inverted": -own,
        "a copy": room[:, 1],
        "weak": own / 4,
        "strong": own * 3,
    }[fault]
    later = slice(RATE // 4, None)  # The survey's first look is over, and the talker has not begun.
    without = mel_correlation(steered(np.delete(room, channel, axis=1))[later], dry[later])
    assert mel_correlation(steered(x)[later], dry[later]) > without - 0.03 > mel_correlation(room[later, 1], dry[later])


@pytest.mark.parametrize("channel", [0, 2])
def test_it_recovers_when_a_microphone_dies(dry, room, channel):
    x, soon, later = room.copy(), slice(4 * RATE, 7 * RATE), slice(9 * RATE, None)
    x[soon.start :, channel] = 0
    out, without = steered(x), steered(np.delete(room, channel, axis=1))
    assert mel_correlation(out[soon], dry[soon]) > mel_correlation(room[soon, 1], dry[soon])
    assert mel_correlation(out[later], dry[later]) > mel_correlation(without[later], dry[later]) - 0.03


@pytest.mark.parametrize(("preset", "target"), [("telephone", "neural"), ("lhotse", "classic")])
def test_other_presets_and_targets_gain_too(dry, room, preset, target):
    fields = {"preset": preset, "target": target, "sample_rate": RATE}
    snrs = [process(x, layout="M" * x.shape[1], **fields).snr_db[-300:].mean() for x in (room[:, :1], room)]
    assert snrs[1] > snrs[0] + 3


@pytest.mark.parametrize("index", range(4))
def test_the_first_words_are_kept_at_the_start_and_from_a_new_place(index):
    here, there = array_places(index, 4)[:2]
    first, second = (np.pad(voice((index + n) % 2, 8), (RATE // 4, 0)) for n in (0, 1))
    x = np.concatenate([in_noise(first, here, 15), in_noise(second, there, 15)])
    out = steered(x)
    for start, said in (0, first), (len(first), second):
        span, said = slice(start + RATE // 2, start + 2 * RATE), said[RATE // 2 : 2 * RATE]  # Where the words begin.
        assert mel_correlation(out[span], said) > mel_correlation(x[span, 0], said) - 0.02
        assert decibels(out[span]) > decibels(x[span, 0]) - 9  # Most of the loss is reverberation.


def test_a_primed_upload_starts_adapted(dry, room):
    short, processor = room[: 3 * RATE], Processor(Config(layout="MMMM", **PLAIN))
    processor.prime(short)
    assert (
        mel_correlation(processor.process(short).audio, dry[: 3 * RATE])
        > mel_correlation(steered(short), dry[: 3 * RATE]) + 0.02
    )


@pytest.mark.parametrize("name", turns.WANTED)
def test_with_the_focus_whoever_takes_part_is_kept(corpora, name):
    assert min(turns.shares(turns.WANTED[name], range(2), turns.places_at_array)) > 80


@pytest.mark.parametrize("name", turns.UNWANTED)
def test_with_the_focus_a_television_mostly_stays_out(corpora, name):
    """docs/results.md says how much of it gets through."""
    assert np.median(turns.shares(turns.UNWANTED[name], range(4), turns.places_at_array)) < 10


def test_on_a_respeaker_the_noise_falls_and_the_speech_stays(corpora):
    for path in noises("respeaker-dev"):
        x, _ = read_audio(path, layout="MMMM")
        one, four = (process(x, layout=layout, target="neural") for layout in ("MNNN", "MMMM"))
        assert four.snr_db[-100:].mean() > one.snr_db[-100:].mean() and four.speech.sum() > 0.8 * one.speech.sum()


def test_whisper_errs_less_behind_four_microphones(corpora):
    whisper_weights()
    errors = np.zeros(2)
    for utterances, takes in islice(DEVICES["w-array-4"].speakers(), 2):
        processor = Processor(Config(layout="MMMM", target="neural", audio=True))
        for utterance, x in zip(utterances[:2], takes, strict=False):
            heard = (whisper.hear("tiny", y) for y in (x[:, 0], processor.process(x).audio))
            errors += [word_errors(utterance.text, text, english=True) for text in heard]
    assert errors[1] < 0.6 * errors[0]


def proposal(path):
    done = command("channels", path)
    assert done.returncode == 0, done.stderr
    return done.stdout.decode()


def test_the_command_finds_a_respeakers_layout_and_real_devices(corpora, tmp_path):
    x = np.concatenate(next(DEVICES["w-array-echo"].speakers())[1])[: 10 * RATE]
    x[1000:, 0] = process(x, layout="NMMMMR", target="neural", audio=True).audio[:-1000]
    (tmp_path / "in.wav").write_bytes(encoded(np.column_stack([x, x[:, 2], 0 * x[:, 0]])))
    told = proposal(tmp_path / "in.wav")
    assert "--layout NMMMMRNN" in told and all(kind in told for kind in ("processed", "reference", "copy", "silent"))
    assert "--layout MMMM\n" in proposal(noises("respeaker-dev")[0])
    assert (
        b"leave out what the loudspeaker says, give --layout MR\n"
        in command("channels", "-", input=noises("double-talk-dev")[0].read_bytes()).stdout
    )


def test_a_layout_whose_letters_are_swapped_gets_a_warning(corpora, tmp_path):
    for layout in ("MR", "RM"):
        done = command("normalize", noises("double-talk-dev")[1], "--layout", layout, "-o", tmp_path / f"{layout}.wav")
        assert done.returncode == 0 and ("never heard in the microphone" in done.stderr) == (layout == "RM")


def test_evaluate_tells_whether_the_array_helps(corpora, tmp_path):
    rows = []
    for utterances, takes in islice(DEVICES["w-array-quiet"].speakers(), 1):
        for n, (utterance, x) in enumerate(
            sorted(zip(utterances, takes, strict=True), key=lambda pair: len(pair[1]))[:1]
        ):
            (tmp_path / f"{n}.wav").write_bytes(encoded(x))
            rows.append(f"{n}.wav\t{utterance.text}")
    (tmp_path / "list.tsv").write_text("\n".join(["path\ttext", *rows]))
    (grammar := tmp_path / "words.gram").write_text("#JSGF V1.0; grammar g; public <g> = (yes | no)+;")  # For speed.
    done = run("evaluate", tmp_path / "list.tsv", "--layout", "MMMM", "--focus", "all", "--grammar", grammar, "-j", 1)
    assert done.returncode == 0 and b"classic, one microphone" in done.stdout and b"the layout MMMM" in done.stdout
    assert run("plot", tmp_path / "0.wav", "--layout", "MMMM", "-o", tmp_path / "plot.png").returncode == 0
