"""The docs' recipe for a voice satellite, from a board's channels to a wake word and a command."""

import re
import shlex
import subprocess
import sys

import numpy as np

from benchmarks import whisper
from evenvoice.evaluation.scoring import word_errors
from sound import USB_MAP, add_board, play, recording, running
from support import ROOT, eventually, hub_voice, whisper_weights

CALL = "Hey Jarvis."
COMMAND = "Turn off the lights in the kitchen."
# As linux-voice-assistant records.
LISTENER = """
import sys, soundcard
with soundcard.get_microphone("evenvoice").recorder(samplerate=16000, channels=1, blocksize=1024) as microphone:
    with open(sys.argv[1], "wb", buffering=0) as file:
        while True:
            file.write((microphone.record(1024).clip(-1, 1) * 32767).astype("<i2").tobytes())
"""


def test_a_satellite_wakes_over_its_own_music_and_hears_the_command(pulse, corpora, tmp_path):
    from benchmarks.wake_words import DETECTORS, SCENES, at_board, score

    whisper_weights()
    said = [
        hub_voice(*each) for each in [("john", CALL), ("ljspeech", CALL), ("ljspeech", CALL), ("ljspeech", COMMAND)]
    ]
    talker = np.concatenate([np.zeros(6 * 16000), *(np.pad(each / each.std(), (0, 24000)) for each in said)])
    board = at_board(talker, SCENES["its own music, 10 dB louder"], 1)
    recipe = (ROOT / "docs/devices.md").read_text()
    flags = shlex.split(re.search(r"ExecStart=\S+/evenvoice-mic (.*)", recipe)[1])
    add_board(pulse)
    with recording(pulse, *flags, stderr=subprocess.PIPE) as client:
        eventually(lambda: b"Other programs" in client.stderr.readline())
        with running(pulse, sys.executable, "-c", LISTENER, tmp_path / "heard.raw", stderr=subprocess.DEVNULL):
            play(pulse, "board", board, tmp_path, USB_MAP)
    behind, alone = np.fromfile(tmp_path / "heard.raw", "<i2"), board[:, 1].copy()
    wakings = [[score(detect(x), [])[1] for detect in DETECTORS.values()] for x in (behind, alone)]
    assert min(wakings[0]) >= 2 and max(wakings[1]) < 2, wakings
    last = (whisper.hear("tiny", x[-len(said[-1]) - 2 * 16000 :] / 32768) for x in (behind, alone))
    errors_behind, errors_alone = (word_errors(COMMAND, text, english=True) for text in last)
    assert errors_behind <= 2 < errors_alone
