"""The routes and the stream protocol, against a real uvicorn process."""

import io
import itertools
import json
import subprocess
from contextlib import ExitStack

import kaldiio
import numpy as np
import psutil
import pytest
import scipy.signal
import soundfile
import soxr
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.signals import encoded
from evenvoice import Config, Processor, read_audio
from evenvoice.engine.front.samples import to_pcm
from evenvoice.io.audio import pcm
from support import SAMPLE, Server, command, converse, decibels, eventually, pieces, process, program, tone


@pytest.mark.parametrize(
    "fields", [{}, {"preset": "telephone", "deltas": 2, "warp": 1.1, "cmn": False, "noise": "vts1"}], ids=str
)
def test_the_library_the_command_rest_and_the_socket_agree(server, speech, tmp_path, fields):
    x = soxr.resample(speech, 16000, 44100)
    wanted, data = process(x, sample_rate=44100, **fields), encoded(x, 44100)
    flags = ["--no-cmn" if name == "cmn" else f"--{name}={value}" for name, value in fields.items()]
    command("extract", "-", "-o", tmp_path / "out.npy", *flags, input=data)
    as_json = server.http.post(
        "/v1/features", params=fields, content=data, headers={"content-type": "text/plain"}
    ).json()
    as_form = server.http.post("/v1/features", params={**fields, "format": "npy"}, files={"file": ("a.mp3", data)})
    as_ark = server.http.post("/v1/features", params={**fields, "format": "ark", "key": "my key"}, content=data)
    query = "&".join(f"{name}={value}" for name, value in {**fields, "sample_rate": 44100}.items())
    for got in (
        np.load(tmp_path / "out.npy"),
        np.float32(as_json["features"]),
        np.load(io.BytesIO(as_form.content)),
        dict(kaldiio.load_ark(io.BytesIO(as_ark.content)))["my_key"],
        converse(server, pieces(x.tobytes(), 4410), query).rows(as_json["dim"]),
    ):
        np.testing.assert_array_equal(got, wanted.features)
    np.testing.assert_array_equal(np.float32(as_json["warp"]), wanted.warp)


def test_audio_out_agrees_too(server, speech):
    wanted = to_pcm(process(speech, audio=True).audio)
    assert to_pcm(read_audio(server.http.post("/v1/normalize", content=SAMPLE.read_bytes()).content)[0]) == wanted
    assert converse(server, pieces(speech.tobytes(), 3201), "sample_rate=16000&output=audio").binary == wanted


@given(
    st.lists(st.integers(0, 32000), max_size=12),
    st.sampled_from(["sample_rate=16000", "", "sample_rate=8000&encoding=alaw"]),
)
def test_messages_may_be_empty_or_split_a_sample_or_a_header(server, speech, cuts, query):
    data = speech[:16000].tobytes() if query == "sample_rate=16000" else encoded(speech[:16000])
    edges = [0, 0, 5, *sorted(max(cut, 5) for cut in cuts), len(data)]
    heard = converse(server, [data[a:b] for a, b in itertools.pairwise(edges)], query)
    np.testing.assert_array_equal(heard.rows(), process(speech[:16000]).features)


@pytest.mark.parametrize(("encoding", "subtype"), [("f32le", "FLOAT"), ("mulaw", "ULAW"), ("alaw", "ALAW")])
def test_each_encoding(server, speech, encoding, subtype):
    raw, wav = (encoded(speech / 32768, format=name, subtype=subtype) for name in ("RAW", "WAV"))
    heard = converse(server, pieces(raw, 70001), f"sample_rate=16000&encoding={encoding}")
    np.testing.assert_array_equal(heard.rows(), process(read_audio(wav)[0]).features)


@pytest.mark.parametrize(
    ("encoding", "subtype", "rate"),
    [("mulaw", "ULAW", 8000), ("alaw", "ALAW", 8000), ("f32le", "FLOAT", 48000), ("s16le", "PCM_16", 44100)],
)
def test_audio_comes_back_in_the_callers_own_rate_and_encoding(server, speech, encoding, subtype, rate):
    def decoded(data):
        return soundfile.read(io.BytesIO(data), samplerate=rate, channels=1, format="RAW", subtype=subtype)[0]

    low = scipy.signal.sosfilt(scipy.signal.butter(12, 3000, fs=16000, output="sos"), speech[:48000] / 32768)
    raw = encoded(soxr.resample(low, 16000, rate), rate, "RAW", subtype=subtype)
    query = f"sample_rate={rate}&encoding={encoding}&output=audio&output_rate={rate}&output_encoding={encoding}"
    heard = converse(server, [*pieces(raw, 160), {"type": "flush"}, raw], f"{query}&noise=none")
    assert (heard.messages[0]["output_rate"], heard.messages[0]["output_encoding"]) == (rate, encoding)
    assert len(heard.binary) == 2 * len(raw)
    assert decibels(decoded(heard.binary) - decoded(2 * raw)) < decibels(low) - 30


@pytest.mark.parametrize(("coding", "subtype"), [("mulaw", "ULAW"), ("alaw", "ALAW")])
def test_g711_is_as_near_as_libsndfiles_for_every_sample(coding, subtype):
    every = np.arange(-32768, 32768).astype(np.int16)
    errors = [
        np.abs(
            soundfile.read(io.BytesIO(data), samplerate=8000, channels=1, format="RAW", subtype=subtype)[0] * 32768
            - every
        )
        for data in (pcm.encoded(every / np.float32(32768), coding), encoded(every, format="RAW", subtype=subtype))
    ]
    assert np.all(errors[0] <= errors[1])


@pytest.mark.parametrize("output", ["features", "audio", "text"])
@pytest.mark.parametrize(("silence", "turns"), [("", 2), ("&silence=2", 1)])
def test_a_stream_tells_when_speech_starts_and_stops(server, speech, output, silence, turns):
    """Each half has speech from 0.5 s to 2.36 s."""
    half = np.pad(speech[7200:37000], (8000, 18200))
    messages = [half.tobytes(), {"type": "flush"}, *pieces(np.tile(half, 2).tobytes(), 640)]
    heard = converse(server, messages, f"sample_rate=16000&output={output}{silence}")
    told = [message for message in heard.messages if message["type"].startswith("speech_")]
    assert [message["type"] for message in told] == ["speech_started", "speech_stopped"] * (1 + turns)
    wanted = [0.5, 2.36, 4, 5.86, 7.5, 9.36] if turns == 2 else [0.5, 2.36, 4, 9.36]
    np.testing.assert_allclose([message["time"] for message in told], wanted, atol=0.15)
    assert len([final for final in heard.of("final") if final["text"]]) == (1 + turns) * (output == "text")


def test_a_conversation_and_its_state(server, speech):
    first, second, processor = speech[:48000], speech[48000:], Processor()
    wanted = [processor.process(part).features for part in (first, second)]
    heard = converse(server, [*pieces(first.tobytes(), 640), {"type": "flush"}, second.tobytes()])
    ready, (flushed,), done = heard.messages[0], heard.of("flushed"), heard.messages[-1]
    assert (ready["type"], ready["dim"], ready["frame_shift"], ready["config"]["noise"]) == ("ready", 13, 0.01, "vts")
    assert len([status for status in heard.of("status") if status["frames"] <= 300]) == pytest.approx(12, abs=1)
    assert (flushed["frames"], done["type"], done["samples"], heard.code) == (len(wanted[0]), "done", len(speech), 1000)
    assert done["state"] == processor.state()
    np.testing.assert_array_equal(heard.rows(), np.concatenate(wanted))
    np.testing.assert_array_equal(
        converse(server, [{"type": "state", "state": flushed["state"]}, second.tobytes()]).rows(), wanted[1]
    )


@pytest.mark.parametrize(
    ("query", "messages", "code", "said"),
    [
        ("sample_rte=16000", [], 1008, "Did you mean sample_rate"),
        ("sample_rate=16000&model=/etc/passwd", [], 1008, "cannot choose the model"),
        ("sample_rate=16000&silence=500", [], 1008, "less than or equal to 10"),
        ("sample_rate=16000&output_encoding=mulaw", [], 1008, "Give output=audio"),
        ("sample_rate=fast", [], 1008, "sample_rate cannot be 'fast'"),
        ("encoding=s16le", [], 1008, "Give sample_rate"),
        ("", [bytes(640)], 1007, "Give sample_rate"),
        ("sample_rate=48000", [b"\x1a\x45\xdf\xa3" + bytes(99)], 1007, "WebM"),
        ("sample_rate=16000&encoding=f32le", [np.full(99, np.nan, "<f4").tobytes()], 1007, "NaN"),
        ("sample_rate=16000&encoding=f32le", [np.full(99, 900, "<f4").tobytes()], 1007, "int16 scale"),
        ("sample_rate=16000", ["hello"], 1008, "JSON object"),
        ("sample_rate=16000", ["[" * 99999], 1008, "JSON object"),
        ("sample_rate=16000", [{"type": "flsh"}], 1008, "Did you mean flush"),
        ("sample_rate=16000", [{"type": "state"}], 1008, "not an evenvoice state"),
        ("sample_rate=16000&preset=kaldi", [{"type": "state", "state": Processor().state()}], 1008, "'sphinx'"),
        ("sample_rate=16000", [bytes(64), {"type": "state", "state": Processor().state()}], 1008, "after audio"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_a_streams_mistake_is_named(server, query, messages, code, said):
    heard = converse(server, messages, query, end=False)
    assert said in heard.of("error")[0]["error"]
    assert heard.code == code
    assert heard.reason and heard.of("error")[0]["error"].startswith(heard.reason)


def test_audio_before_a_fault_still_gets_its_frames(server, speech):
    heard = converse(server, [speech[:16000].tobytes(), "oops"], end=False)
    np.testing.assert_array_equal(heard.rows(), process(speech[:16000]).features)


JSON = st.recursive(
    st.none() | st.integers() | st.floats() | st.text(),
    lambda v: st.lists(v) | st.dictionaries(st.text(), v),
    max_leaves=5,
)


@given(
    st.lists(
        st.binary() | st.fixed_dictionaries({"type": st.sampled_from(["state", "flush"]) | JSON, "state": JSON}),
        max_size=4,
    )
)
def test_any_messages_end_in_done_or_an_error(server, messages):
    assert converse(server, messages).messages[-1]["type"] in ("done", "error")


@pytest.mark.parametrize(
    ("query", "body", "status", "said"),
    [
        ("", {"content": b""}, 422, "empty"),
        ("", {"json": {"url": "file:///etc/passwd"}}, 422, "not an audio file"),
        ("", {"content": encoded(np.array([np.nan]), subtype="FLOAT")}, 422, "NaN"),
        ("encoding=s16le", {"content": bytes(99)}, 422, "Give sample_rate"),
        ("", {"files": {"audio": b"x"}}, 400, "field named file"),
        ("", {"files": {"file": b"x"}, "data": {"prest": "kaldi"}}, 400, "Did you mean preset"),
        ("", {"content": b"x", "headers": {"content-type": "multipart/form-data; boundary=a"}}, 400, "form"),
        ("deltsa=1", {}, 400, "Did you mean deltas"),
        ("noise=loud", {}, 400, "noise cannot be 'loud'"),
        ("warp=nan", {}, 400, "warp cannot be"),
        ("model=/etc/passwd", {}, 400, "cannot choose the model"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_requests_mistake_is_named(server, query, body, status, said):
    response = server.http.post(f"/v1/features?{query}", **body)
    assert (response.status_code, said in response.json()["error"]) == (status, True), response.text


def test_a_truncated_upload_is_answered_with_a_warning(server, speech):
    response = server.http.post("/v1/features", content=encoded(speech)[:32044])
    assert len(response.json()["features"]) == 98
    assert "truncated" in response.json()["warnings"][0]
    assert json.loads(response.headers["evenvoice-warnings"]) == response.json()["warnings"]


def test_info_and_docs(server):
    info = server.http.get("/v1/info").json()
    assert Config(**info["defaults"]) == Processor().config
    assert "LibriSpeech" in info["presets"]["telephone"]["credit"]
    assert "https://" not in server.http.get("/docs").text
    schemas = server.http.get("/openapi.json").json()["components"]["schemas"]
    assert {"features", "warp"} <= schemas["Features"]["properties"].keys()


def test_schemathesis_finds_no_server_error(server, tmp_path):
    checks = "not_a_server_error,status_code_conformance,response_schema_conformance"
    arguments = ["run", f"{server.url}/openapi.json", "--checks", checks, "--max-examples", "25", "--seed", "1"]
    done = subprocess.run([program("schemathesis"), *arguments], capture_output=True, text=True, cwd=tmp_path)
    assert done.returncode == 0, done.stdout


def test_readiness_waits_for_the_kernels_and_only_a_first_start_says_so(server, tmp_path):
    with Server(tmp_path, env={"NUMBA_CACHE_DIR": str(tmp_path / "empty")}, wait=False) as cold:
        response = cold.http.get("/readyz")
        assert (response.status_code, "compiling" in response.text) == (503, True)
        eventually(lambda: "Compiling the kernels" in cold.log)
    assert "compiling" not in server.log


def test_the_operators_model_is_served(tmp_path, speech):
    from evenvoice.engine.model.file import SHIPPED, Model, read_model

    arrays = read_model(SHIPPED / "sphinx.npz").arrays
    with (tmp_path / "own.npz").open("wb") as file:
        Model("sphinx", {**arrays, "output_biases": arrays["output_biases"] - 1}).write(file)
    with Server(tmp_path, "--model", tmp_path / "own.npz") as own:
        heard = converse(own, [speech.tobytes()])
        np.testing.assert_array_equal(heard.rows(), process(speech, model=tmp_path / "own.npz").features)
        assert "own.npz" not in json.dumps(heard.messages) + own.http.get("/v1/info").text


def test_a_state_goes_into_an_upload_and_comes_out_of_it(server, speech):
    def post(path, **state):
        return server.http.post(path, **state | {"files": {"file": encoded(speech), **state.get("files", {})}})

    processor = Processor(Config(preset="lhotse"))
    first = post("/v1/features?preset=lhotse", data={"state": ""}).json()["state"]
    processor.process(speech)
    assert first == processor.state()
    second = post("/v1/features?preset=lhotse&format=npy", files={"state": json.dumps(first).encode()})
    np.testing.assert_array_equal(np.load(io.BytesIO(second.content)), processor.process(speech).features)
    assert json.loads(second.headers["Evenvoice-State"]) == processor.state()
    assert len(second.headers["Evenvoice-State"]) < 8000  # Some HTTP clients read no longer a header.
    assert json.loads(post("/v1/normalize", data={"state": ""}).headers["Evenvoice-State"])["preset"] == "sphinx"
    assert post("/v1/transcribe", data={"state": ""}).json()["state"]["warp"]["frames"] > 100
    assert "state" not in post("/v1/transcribe").json()
    for wrong in ("{", json.dumps(first)):
        refused = post("/v1/normalize", data={"state": wrong})
        assert (refused.status_code, refused.json()["kind"]) == (400, "state")


@pytest.mark.parametrize("fields", [{"preset": "lhotse"}, {"preset": "kaldi-hires", "bands": 64}], ids=str)
def test_wide_features_stream(server, speech, fields):
    query = "&".join(f"{name}={value}" for name, value in {"sample_rate": 16000, **fields}.items())
    heard = converse(server, pieces(speech.tobytes(), 3001), query)
    np.testing.assert_array_equal(heard.rows(heard.of("ready")[0]["dim"]), process(speech, **fields).features)


@pytest.mark.parametrize(
    ("route", "hearings"),
    [
        ("features", 1),
        ("features?prime=true", 2),
        ("normalize?prime=true", 2),
        ("transcribe", 2),
        ("transcribe?prime=0", 1),
    ],
)
def test_only_words_are_primed_by_default(server, speech, route, hearings):
    response = server.http.post(f"/v1/{route}", files={"file": encoded(speech)}, data={"state": ""})
    processor = Processor(Config(audio="normalize" in route))
    for _ in range(hearings):
        processor.process(speech)
    found = json.loads(response.headers["Evenvoice-State"]) if "normalize" in route else response.json()["state"]
    assert found == processor.state()


def test_tones_open_no_utterance(server):
    heard = converse(server, pieces(to_pcm(tone((440, 480), 2, 6, 12)), 3200), "sample_rate=16000&output=text")
    assert [(each["type"], each["text"]) for each in heard.messages if "text" in each] == [("final", "")]


@pytest.mark.parametrize("route", ["/v1/features", "/v1/normalize", "/v1/transcribe", "/v1/audio/transcriptions"])
def test_a_setting_in_the_form_counts_as_in_the_query(server, speech, route):
    def post(query, form):
        return server.http.post(route, params=query, data=form, files={"file": encoded(speech[:40000])})

    settings = {"noise": "none", "warp": "0.7", "prime": "false"}
    wanted = post(settings, {}).content
    assert post({}, settings).content == post({"warp": "0.7"}, settings).content == wanted != post({}, {}).content
    assert post(settings, {"noise": ""}).content == wanted
    for query, form, said in (
        ({"focus": "all"}, {"focus": "near"}, "focus is given twice"),
        ({}, {"focus": ["all", "near"]}, "focus is given twice"),
        ({}, {"focus": "nearby"}, "focus cannot be 'nearby'"),
    ):
        answer = post(query, form)
        assert answer.status_code == 400 and said in answer.text


def test_a_socket_takes_its_layouts_memory_only_once_it_sends_audio(server):
    def megabytes():
        return psutil.Process(server.process.pid).memory_info().rss / 1e6

    with ExitStack() as held:
        before = megabytes()
        for _ in range(100):
            socket = held.enter_context(server.connect("sample_rate=48000&layout=MMMMMMMMRR&output=audio"))
            assert json.loads(socket.recv(60))["config"]["layout"] == "MMMMMMMMRR"
        assert megabytes() - before < 60
