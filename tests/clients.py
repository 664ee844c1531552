"""The real clients of OpenAI's API and of Wyoming, and the conversation of Vosk's."""

import asyncio
import base64
import json

import openai
from wyoming.asr import Transcribe
from wyoming.audio import AudioChunk, AudioStart, AudioStop
from wyoming.client import AsyncTcpClient

from support import Server, free_port, pieces

EOF = '{"eof" : 1}'


def with_wyoming(folder, *flags, **options):
    port = free_port()
    server = Server(folder, "--wyoming-port", port, *flags, **options)
    server.wyoming_port = port
    return server


def sdk(server, key="none"):
    http = openai.DefaultHttpxClient(trust_env=False)
    return openai.OpenAI(base_url=f"{server.url}/v1", api_key=key, max_retries=0, http_client=http)


def append(data):
    return {"type": "input_audio_buffer.append", "audio": base64.b64encode(data).decode()}


def update(**input):
    return {"type": "session.update", "session": {"type": "transcription", "audio": {"input": input}}}


def utterance(samples, rate=16000, **request):
    """The events that Home Assistant sends."""
    channels = samples.size // len(samples)
    chunks = [AudioChunk(rate, 2, channels, data).event() for data in pieces(samples.tobytes(), 2048)]
    return [Transcribe(**request).event(), AudioStart(rate, 2, channels).event(), *chunks, AudioStop().event()]


def ask_wyoming(server, events, answers=1):
    """The first answers, with None for a closed connection. A function among the events is called in its turn."""

    async def talk():
        async with asyncio.timeout(90), AsyncTcpClient("127.0.0.1", server.wyoming_port) as client:
            for event in events:
                await (asyncio.to_thread(event) if callable(event) else client.write_event(event))
            return [await client.read_event() for _ in range(answers)]

    return asyncio.run(talk())


def in_turns(socket, messages):
    replies = []
    for message in messages:
        socket.send(message)
        replies.append(json.loads(socket.recv(60)))
    return replies


def ask_vosk(server, samples, **config):
    """The final replies that have words."""
    with server.connect("", "/vosk") as socket:
        socket.send(json.dumps({"config": {"sample_rate": 16000, **config}}))
        return [reply for reply in in_turns(socket, [*pieces(samples.tobytes(), 8000), EOF]) if reply.get("text")]
