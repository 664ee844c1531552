"""Word error rates through the real service, for docs/results.md. About eight minutes."""

import json
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import openai
from websockets.sync.client import connect

from benchmarks import neural
from benchmarks.corpora import RATE, Condition, as_wav
from benchmarks.counts import Counts, measure, rate
from benchmarks.pages import publish, table
from benchmarks.servers import fetch, serving, serving_before
from evenvoice import Config, Frames, Processor
from evenvoice.engine.front.samples import to_int16
from evenvoice.engine.stream.processor import stream_utterance
from evenvoice.evaluation.scoring import Estimate, grouped_error_rate, word_errors, words

CONDITION = "mixed-10"
PROXY_CONDITION = "w-noise-5"
_MESSAGE = RATE // 4

Hear = Callable[[list[np.ndarray]], list[str]]


def through_vosk(address: str) -> Hear:
    """A connection for each speaker, and a reset after each utterance."""

    def hear(takes: list[np.ndarray]) -> list[str]:
        heard = []
        with connect(f"ws://{address}/vosk", proxy=None) as socket:
            socket.send(json.dumps({"config": {"sample_rate": RATE}}))
            for take in map(to_int16, takes):
                texts = []
                for message in [
                    *(take[at : at + _MESSAGE].tobytes() for at in range(0, len(take), _MESSAGE)),
                    '{"reset" : 1}',
                ]:
                    socket.send(message)
                    texts.append(json.loads(socket.recv()).get("text", ""))
                heard.append(" ".join(texts))
        return heard

    return hear


def through_rest(address: str) -> Hear:
    """A request for each utterance, which therefore starts cold, and is primed."""

    def transcribe(take: np.ndarray) -> str:
        with fetch(f"http://{address}/v1/transcribe", as_wav(take)) as response:
            return json.load(response)["text"]

    return lambda takes: [transcribe(take) for take in takes]


def error_rate_of(hear: Hear) -> Estimate:
    speakers = list(Condition.named(CONDITION).speakers())
    with ThreadPoolExecutor(2) as pool:
        heard = [text for texts in pool.map(hear, [takes for _, takes in speakers]) for text in texts]
    said = [utterance for utterances, _ in speakers for utterance in utterances]
    errors = [word_errors(utterance.text, text) for utterance, text in zip(said, heard, strict=True)]
    return grouped_error_rate(errors, [len(words(u.text)) for u in said], [u.speaker for u in said])


def through_openai(url: str) -> Counts:
    """The official SDK, with a request for each utterance, which therefore starts cold and is primed."""
    client = openai.OpenAI(base_url=url, api_key="none", http_client=openai.DefaultHttpxClient(trust_env=False))
    create = partial(client.audio.transcriptions.create, model="whisper-1", language="en")
    return neural.count(Condition.named(PROXY_CONDITION), lambda takes: (create(file=as_wav(x)).text for x in takes))


def _as_uploaded(take: np.ndarray) -> str:
    processor = Processor(Config(audio=True, target="neural"))
    frames = Frames.join(stream_utterance(processor, [to_int16(take) / 32768], prime=True))
    return neural.hear("Moonshine", frames.audio)


def behind_the_proxy() -> None:
    name, condition = f"{PROXY_CONDITION} Moonshine", Condition.named(PROXY_CONDITION)
    measure(lambda *_: neural.count(condition, partial(map, _as_uploaded)), ("primed", name))
    with serving_before("Moonshine") as front:
        measure(lambda *_: through_openai(f"http://{front}/v1"), ("the proxy", name))
    ways = {
        "alone": "Moonshine alone",
        "evenvoice": "the library, live, as in the tables above",
        "primed": "the library, each utterance cold and primed",
        "the proxy": "OpenAI's SDK, through `serve --upstream`, which does the same",
    }
    rows = [[way, f"{rate(system, name).value:.1f}", rate(system, name, "evenvoice")] for system, way in ways.items()]
    rows[1][2] = ""
    publish("results.md", "proxy", table(["way in", PROXY_CONDITION, "less the library's live figure"], rows))


def behind_pocketsphinx() -> None:
    recognizer = Condition.named(CONDITION).recognizer()
    flags = [
        "--lm",
        recognizer.lm,
        "--dictionary",
        recognizer.dictionary,
        "--insertion-penalty",
        recognizer.insertion_penalty,
    ]
    with (
        serving(*flags) as (back, _),
        serving("--upstream", f"ws://{back}/vosk") as (front, _),
    ):
        rows = [
            ["PocketSphinx alone, with its own front end", rate("PocketSphinx", CONDITION)],
            ["the library's features, as in the tables above", rate("evenvoice", CONDITION)],
            ["`/v1/transcribe`, a request for each utterance", error_rate_of(through_rest(back))],
            ["`/vosk` on a front end, which forwards audio to a second process", error_rate_of(through_vosk(front))],
        ]
    publish("results.md", "service", table(["way in", CONDITION], rows))


if __name__ == "__main__":
    behind_pocketsphinx()
    behind_the_proxy()
