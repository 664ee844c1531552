"""Word error rates through the real service, for docs/results.md. About five minutes."""

import io
import json
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import soundfile
from websockets.sync.client import connect

from benchmarks.counts import rate
from benchmarks.corpora import RATE, Condition
from benchmarks.pages import publish, table
from benchmarks.servers import fetch, serving
from evenvoice.engine.samples import to_int16
from evenvoice.evaluation.scoring import Estimate, grouped_error_rate, word_errors, words

CONDITION = "mixed-10"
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
        soundfile.write(body := io.BytesIO(), to_int16(take), RATE, format="WAV")
        with fetch(f"http://{address}/v1/transcribe", body.getvalue()) as response:
            return json.load(response)["text"]

    return lambda takes: [transcribe(take) for take in takes]


def error_rate_of(hear: Hear) -> Estimate:
    speakers = list(Condition.named(CONDITION).speakers())
    with ThreadPoolExecutor(2) as pool:
        heard = [text for texts in pool.map(hear, [takes for _, takes in speakers]) for text in texts]
    said = [utterance for utterances, _ in speakers for utterance in utterances]
    errors = [word_errors(utterance.text, text) for utterance, text in zip(said, heard, strict=True)]
    return grouped_error_rate(errors, [len(words(u.text)) for u in said], [u.speaker for u in said])


def main() -> None:
    recognizer = Condition.named(CONDITION).recognizer()
    flags = [
        "--lm",
        recognizer.lm,
        "--dictionary",
        recognizer.dictionary,
        "--insertion-penalty",
        recognizer.insertion_penalty,
    ]
    with serving(*flags) as (back, _), serving("--upstream", f"ws://{back}/vosk?noise=none&warp=none") as (front, _):
        rows = [
            ["PocketSphinx alone, with its own front end", rate("PocketSphinx", CONDITION)],
            ["the library's features, as in the tables above", rate("evenvoice", CONDITION)],
            ["`/v1/transcribe`, a request for each utterance", error_rate_of(through_rest(back))],
            ["`/vosk` on a front end, which forwards audio to a second process", error_rate_of(through_vosk(front))],
        ]
    publish("results.md", "service", table(["way in", CONDITION], rows))


if __name__ == "__main__":
    main()
