"""What someone gets who gives no options, by every way in."""

import io
import tracemalloc

import numpy as np
import pytest
import soundfile

from benchmarks.signals import encoded
from evenvoice import AudioWarning, Config, Filter, Processor
from evenvoice.engine.front.playback import LONGEST_QUEUE
from evenvoice.engine.front.samples import to_int16
from evenvoice.engine.stream.processor import stream_utterance
from evenvoice.plugins.call_filter import CallFilter
from evenvoice.recognizers.hmm.takes import front_end
from evenvoice.server.settings import Settings
from in_process import run
from support import SAMPLE, command, converse, process


def samples_of(wav):
    return soundfile.read(io.BytesIO(wav), dtype="int16")[0]


def filtered(x, **fields):
    each = Filter(Config(**fields))
    return np.append(each(x), each.flush())[each.delay :]


def by_command(_, __, target):
    flags = ["--target", target] if target else []
    return samples_of(run("normalize", SAMPLE, "-o", "-", *flags).stdout)


def by_microphone(where, target):
    flags = ["--target", target] if target else []
    return samples_of(command("--file", SAMPLE, "--audio", *where, *flags, module="evenvoice_client").stdout)


def by_upload(server, x, target):
    return samples_of(
        server.http.post("/v1/normalize", params=target and {"target": target}, content=encoded(x)).content
    )


def by_stream(server, x, target):
    query = "sample_rate=16000&output=audio" + (f"&target={target}" if target else "")
    return np.frombuffer(converse(server, [x.tobytes()], query).binary, "<i2")


WAYS_IN = {
    "Processor": lambda _, x, target: to_int16(process(x, audio=True, target=target).audio),
    "Filter": lambda _, x, target: filtered(x, target=target),
    "normalize": by_command,
    "/v1/normalize": by_upload,
    "/v1/stream": by_stream,
    "the microphone": lambda server, _, target: by_microphone(["--url", server.ws_url], target),
    "the local microphone": lambda _, __, target: by_microphone(["--local"], target),
}


@pytest.mark.parametrize("way", WAYS_IN)
@pytest.mark.parametrize("target", [None, "classic"])
def test_audio_is_neural_unless_classic_is_asked_for(server, speech, way, target):
    wanted = process(speech, audio=True, target=target or "neural").audio
    np.testing.assert_array_equal(WAYS_IN[way](server, speech, target), to_int16(wanted))


@pytest.mark.parametrize("preset", ["sphinx", "kaldi", "telephone", "kaldi-hires", "lhotse"])
def test_a_preset_gives_its_own_recognizers_features(server, speech, tmp_path, preset):
    for_network = preset in ("kaldi-hires", "lhotse")
    named = {"target": "neural", "cmn": False} if for_network else {"target": "classic", "cmn": True}
    wanted = process(speech, preset=preset, sample_rate=16000, **named).features
    run("extract", SAMPLE, "--preset", preset, "-o", tmp_path / "out.npy")
    uploaded = server.http.post(f"/v1/features?preset={preset}&format=npy", content=SAMPLE.read_bytes()).content
    np.testing.assert_array_equal(process(speech, preset=preset, sample_rate=16000).features, wanted)
    np.testing.assert_array_equal(np.load(tmp_path / "out.npy"), wanted)
    np.testing.assert_array_equal(np.load(io.BytesIO(uploaded)), wanted)


def test_the_recognizers_that_are_gmms_stay_classic(server):
    assert server.http.get("/v1/info").json()["recognizer_target"] == "classic"
    assert converse(server, [], "output=text").of("ready")[0]["config"]["target"] == "classic"
    assert Processor(front_end(Config(preset="lhotse"))).config.target == "classic"


def test_a_plugin_keeps_every_voice(television):
    call = CallFilter({})
    call._load.result()
    out = np.frombuffer(call(television.both.tobytes(), 16000, 1), "<i2")
    np.testing.assert_array_equal(out, Filter(Config(target="neural", focus="all"))(television.both))


@pytest.mark.parametrize("given", [{}, {"wyoming_host": ""}])
def test_wyoming_does_not_follow_the_services_host(given):
    assert Settings(host="0.0.0.0", wyoming_port=10300, **given).wyoming_address == ("127.0.0.1", 10300)


def peak_megabytes(work):
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


def test_priming_holds_the_channels_at_the_presets_rate():
    """As they come, these 30 s would take 370 MB."""
    processor = Processor(Config(sample_rate=384000, layout="MMNNNNNN"))
    blocks = (np.zeros((38400, 8), np.float32) for _ in range(300))
    assert peak_megabytes(lambda: sum(map(len, stream_utterance(processor, blocks, prime=True)))) < 45


def test_the_queue_of_played_audio_is_bounded():
    each, second = Filter(Config(layout="MR")), np.zeros(16000, np.int16)
    with pytest.warns(AudioWarning, match="300 s ahead of the microphone"):
        taken = peak_megabytes(lambda: [each.played(second, 16000) for _ in range(4 * LONGEST_QUEUE)])
    assert taken < 1.2 * LONGEST_QUEUE * 0.064
