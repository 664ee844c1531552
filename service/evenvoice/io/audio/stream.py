"""Decode raw samples or a WAV from bytes that are cut anywhere: a socket's, a pipe's or a file's."""

from collections.abc import Callable

import numpy as np

from evenvoice.config import RATE_RANGE
from evenvoice.engine.front.samples import on_int16_scale
from evenvoice.errors import AudioError
from evenvoice.io.audio import containers
from evenvoice.io.audio.blocks import Block, select
from evenvoice.io.audio.options import InputOptions
from evenvoice.io.audio.pcm import QUICK_DECODERS, RAW_ENCODINGS, PcmFormat
from evenvoice.io.audio.wav_parser import WavParser


def checked_file_rate(rate: int) -> int:
    if not RATE_RANGE[0] <= rate <= RATE_RANGE[1]:
        raise AudioError(
            f"The audio states a rate of {rate} Hz, outside {RATE_RANGE[0]} to {RATE_RANGE[1]}. Resample it."
        )
    return rate


class PcmDecoder:
    """Bytes to (samples, channels). `format` is known once the first bytes have shown whether there is a header."""

    def __init__(self, options: InputOptions) -> None:
        self.format: PcmFormat | None = None
        self._options = options
        self._wav: WavParser | None = None
        self._held = b""
        self._quick: Callable[[bytes], Block] | None = None

    def feed(self, data: bytes, last: bool = False) -> Block | None:
        """The samples that `data` completes, or None until the format is known."""
        if self.format is None and self._wav is None:
            data, self._held = self._held + data, b""
            if not data or (containers.is_undecided(data) and not last):
                self._held = data
                return None
            self._recognize(data[: containers.PROBE_BYTES])
        if self._wav is not None:
            data = self._wav.feed(data)
            if self.format is None and self._wav.format is not None:
                checked_file_rate(self._wav.format.rate)
                self.format = self._wav.format
        if self.format is None:
            if last:
                raise AudioError("The WAV ends inside its header, before any samples. Send the whole file.")
            return None
        data = self._held + data
        whole = len(data) - len(data) % self.format.stride
        self._held = data[whole:]
        self.format = self.format.as_shown_by(data[:whole])
        return self.format.decode(data[:whole])

    def quick_decoder(self, size: int) -> Callable[[bytes], Block] | None:
        """If the next `size` bytes are just whole samples of one channel, a function from them to the int16 scale."""
        whole = self.format and not (self._held or size % self.format.width)
        return self._quick if whole else None

    @property
    def cut_short(self) -> bool:
        """Whether the bytes so far end inside a sample, or short of what a header promised."""
        return bool(self._held) or (self._wav is not None and self._wav.cut_short)

    def _recognize(self, head: bytes) -> None:
        container = containers.identify(head)
        options = self._options
        if container == containers.WAV:
            self._wav = WavParser()
        elif container is not None:
            raise AudioError(
                f"This is {container.name}, not raw samples. Decode it first, or send it as a file with no encoding."
            )
        elif options.sample_rate is None:
            raise AudioError(
                "Raw samples do not state their rate. Give sample_rate, such as 16000, or send a WAV header."
            )
        else:
            encoding = options.encoding or "s16le"
            self.format = PcmFormat(options.sample_rate, options.raw_channels, *RAW_ENCODINGS[encoding])
            self._quick = QUICK_DECODERS.get(encoding) if options.raw_channels == 1 else None


class StreamDecoder:
    """Bytes to the samples of the channels that are wanted, live."""

    def __init__(self, options: InputOptions) -> None:
        self.pcm = PcmDecoder(options)
        self._options = options

    def feed(self, data: bytes, last: bool = False) -> Block:
        """`last` ends an utterance, and gives up all whole samples that were held back."""
        samples = self.pcm.feed(data, last)
        return np.empty(0, np.float32) if samples is None else select(samples, self._options)

    def feed_scaled(self, data: bytes, last: bool = False) -> Block:
        """What `feed` gives, checked and on the int16 scale. The usual raw formats need only one step for that."""
        decode = self.pcm.quick_decoder(len(data))
        return decode(data) if decode else on_int16_scale(self.feed(data, last))
