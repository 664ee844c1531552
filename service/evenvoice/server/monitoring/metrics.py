"""Prometheus metrics. With several workers each writes to files in one folder, and a scrape adds them up."""

import os
from functools import partial
from pathlib import Path

import psutil
from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, generate_latest, multiprocess

from evenvoice.engine.front.survey.findings import UNHEARD_REFERENCE
from evenvoice.engine.stream.frames import Frames, has_echo_reading, seconds_of

SHARED_FOLDER = "PROMETHEUS_MULTIPROC_DIR"
_REGISTRY = CollectorRegistry()
_gauge = partial(Gauge, registry=_REGISTRY, multiprocess_mode="livesum")
_counter = partial(Counter, registry=_REGISTRY)
_histogram = partial(Histogram, registry=_REGISTRY)

STREAMS = _gauge("evenvoice_streams", "Open WebSocket streams.")
RECOGNITIONS = _gauge("evenvoice_recognitions", "Recognitions in progress.")
CONNECTIONS = _counter("evenvoice_requests_total", "Requests and streams begun.", ["route"])
AUDIO = _counter("evenvoice_audio_seconds_total", "Audio taken in.")
DROPPED = _counter("evenvoice_dropped_seconds_total", "Speech that the focus took for a bystander's, and dropped.")
ERRORS = _counter("evenvoice_errors_total", "Errors that clients were told of.", ["kind"])
LATENCY = _histogram(
    "evenvoice_latency_seconds",
    "From taking up a stream's message, or a request, to the end of its answer.",
    ["route"],
    buckets=(0.0005, 0.002, 0.01, 0.05, 0.25, 1, 5, 30),
)
STREAM_LATENCY = LATENCY.labels("/v1/stream")
_SNR = _histogram("evenvoice_snr_db", "SNR, sampled at each status and upload.", buckets=(0, 5, 10, 15, 20, 30, 40))
_WARP = _histogram(
    "evenvoice_warp",
    "Warp, sampled at each status and upload.",
    buckets=(0.85, 0.9, 0.95, 1.0, 1.05, 1.1, 1.15, 1.2, 1.3, 1.4),
)
_ECHO_DELAY = _histogram(
    "evenvoice_echo_delay_seconds",
    "How long after its reference an echo comes, sampled at each status and upload while one is found.",
    buckets=(-0.25, 0, 0.02, 0.05, 0.1, 0.2, 0.4, 0.7, 1),
)
_ERLE = _histogram(
    "evenvoice_erle_db", "Echo return loss enhancement, sampled with the delay.", buckets=(3, 10, 20, 30, 40)
)
_UNHEARD = _counter("evenvoice_unheard_references_total", "Streams and uploads whose reference was never heard.")


def sample(frames: Frames) -> None:
    """Add the last frame's SNR, warp, echo delay and ERLE to their histograms."""
    if len(frames):
        _SNR.observe(frames.snr_db.item(-1))
        _WARP.observe(frames.warp.item(-1))
    if has_echo_reading(frames, None):
        _ECHO_DELAY.observe(frames.echo_delay.item(-1))
        _ERLE.observe(frames.erle_db.item(-1))


def count_faults(frames: Frames) -> None:
    """Count an AEC reference that no microphone hears, and the speech that the focus dropped."""
    if UNHEARD_REFERENCE in frames.warnings:
        _UNHEARD.inc()
    if seconds := seconds_of(frames.dropped):
        DROPPED.inc(seconds)


def render() -> bytes:
    if SHARED_FOLDER not in os.environ:
        return generate_latest(_REGISTRY)
    for path in Path(os.environ[SHARED_FOLDER]).glob("gauge_livesum_*.db"):
        pid = int(path.stem.rpartition("_")[2])
        if not psutil.pid_exists(pid):  # A worker that crashed has no streams.
            multiprocess.mark_process_dead(pid)  # type: ignore[no-untyped-call]
    registry = CollectorRegistry()
    multiprocess.MultiProcessCollector(registry)  # type: ignore[no-untyped-call]
    return generate_latest(registry)
