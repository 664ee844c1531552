"""What the focus drops is told to clients and operators, and a client can have it forget."""

import numpy as np

from benchmarks.signals import encoded
from evenvoice_client import Status, Stream
from support import command, converse, pieces, process

DROPPED = "evenvoice_dropped_seconds_total"


def test_a_stream_names_each_dropped_frame_and_the_metric_counts_them(server, television):
    x, before = television.both[:320777], server.metric(DROPPED)
    heard = converse(server, pieces(x.tobytes(), 3200), "sample_rate=16000&focus=near")
    told = [frame for status in heard.of("status") for run in status.get("dropped", ()) for frame in range(*run)]
    assert len(told) > 300 and told == np.flatnonzero(process(x, focus="near").dropped > 0.5).tolist()
    assert round(100 * (server.metric(DROPPED) - before)) == len(told)


def test_the_client_gives_their_times_and_forgets(server, television):
    with Stream(server.url, sample_rate=16000, focus="near") as stream:
        for part, finish in ((television.under_the_user, stream.flush), (television.alone[:80000], stream.forget)):
            stream.send(part)
            finish()
        stream.send(television.alone[80000:160000])
        stream.end()
        ends = [end for event in stream if isinstance(event, Status) for _, end in event.dropped]
    assert 3 < max(ends) - len(television.under_the_user) / 16000 <= 5


def test_an_upload_has_the_track_and_a_transcription_that_loses_most_speech_is_warned(server, television, tmp_path):
    body, before = encoded(television.both), server.metric(DROPPED)
    track = np.array(server.http.post("/v1/features?focus=near", content=body).json()["dropped"])
    assert round(100 * (server.metric(DROPPED) - before)) == np.sum(track > 0.5) > 1500
    for sent, warned in ((body, True), (encoded(television.under_the_user), False)):
        warnings = server.http.post("/v1/transcribe?focus=near", content=sent).json()["warnings"]
        assert ["use focus=all" in each for each in warnings] == [True] * warned
    (path := tmp_path / "television.wav").write_bytes(body)
    assert "use focus=all" in command("transcribe", path, "--focus", "near").stderr
