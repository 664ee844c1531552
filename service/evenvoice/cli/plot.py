"""`evenvoice plot`: the spectrogram before and after, with the warp factor and the SNR."""

import math
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np

from evenvoice.cli.batch import STANDARD, open_output, say_channels
from evenvoice.cli.console import say
from evenvoice.config import Config, preset_of
from evenvoice.engine.spectrum.mel import band_position
from evenvoice.engine.stream.frames import Frames
from evenvoice.engine.stream.processor import Processor
from evenvoice.engine.stream.warmup import warm_up
from evenvoice.errors import AudioError, DataError, EvenvoiceError
from evenvoice.io.atomic import refuse_to_overwrite
from evenvoice.io.audio.blocks import Block
from evenvoice.io.audio.files import open_audio
from evenvoice.io.audio.options import InputOptions
from evenvoice.presets import FRAME_SHIFT

_COLOUR_RANGE = 11  # From the brightest colour to the darkest, in log power: 48 dB.
_MAX_COLUMNS = 4000  # More frames than this are thinned, since no picture could show them.


def plot(source: Path, output: Path, config: Config, options: InputOptions) -> None:
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise EvenvoiceError("Plotting needs the plot extra. Install evenvoice[plot].") from None
    kind = output.suffix.lower().removeprefix(".") or "png"
    if kind not in ("png", "svg", "pdf"):
        raise DataError(f"A plot cannot be a .{kind} file. End the output in .png, .svg or .pdf.")
    refuse_to_overwrite([output], [source])
    before, after = _spectrograms(source, config, options)

    preset = preset_of(config)
    seconds = len(after) * FRAME_SHIFT
    step = math.ceil(len(after) / _MAX_COLUMNS)
    figure = Figure(figsize=(11, 6.5), layout="constrained")
    top, middle, warp, snr = figure.subplots(4, sharex=True, height_ratios=[3, 3, 1, 1])
    # The mean speech spectrum is subtracted from both pictures, which share one colour scale.
    tilt = after.features[after.speech >= after.speech.mean()].mean(axis=0)
    brightest = np.quantile(after.features - tilt, 0.995)
    darkest = brightest - _COLOUR_RANGE
    ticks = [hertz for hertz in (250, 500, 1000, 2000, 3000, 6000) if hertz < preset.high]
    for axes, frames, title in ((top, before, "Before"), (middle, after, "After")):
        image = (frames.features[::step] - tilt).T
        extent = (0, seconds, -0.5, preset.bands - 0.5)
        axes.imshow(image, origin="lower", aspect="auto", cmap="magma", extent=extent, vmin=darkest, vmax=brightest)
        axes.set(ylabel="Hz", yticks=band_position(preset, ticks), yticklabels=ticks)
        axes.set_title(title, loc="left")
    times = np.arange(0, len(after), step) * FRAME_SHIFT
    for axes, values, label in ((warp, after.warp, "warp"), (snr, after.snr_db, "SNR, dB")):
        axes.plot(times, values[::step], color="#b5367a")
        axes.set_ylabel(label)
        axes.grid(alpha=0.3)
    warp.set_ylim(min(0.85, after.warp.min() - 0.02), max(1.2, after.warp.max() + 0.02))
    snr.set_xlabel("seconds")
    with open_output(output) as file:
        figure.savefig(file, format=kind, dpi=110)


def _unprocessed_mono(block: Block, config: Config) -> Block:
    """The first microphone, if one is stated, and else the channels' mean."""
    if block.ndim == 1:
        return block
    first = (config.layout or "").find("M")
    return block[:, first] if first >= 0 else block.mean(axis=1)


def _spectrograms(source: Path, config: Config, options: InputOptions) -> tuple[Frames, Frames]:
    with open_audio(sys.stdin.buffer if source == STANDARD else source, options) as recording:
        warm_up(config, tell=say)
        cleaned = replace(config, features="fbank", cmn=False, sample_rate=recording.rate)
        plain = replace(cleaned, noise="none", warp="none", warp_method="sinc", warp_domain="cepstral", focus="all")
        bypass = Processor(replace(plain, layout=None))
        processor = Processor(cleaned)
        before_parts, after_parts = [], []
        for block in recording:
            before_parts.append(bypass.push(_unprocessed_mono(block, config)))
            after_parts.append(processor.push(block))
    for warning in recording.warnings:
        say(f"warning: {warning}")
    before = Frames.join([*before_parts, bypass.flush()])
    after = Frames.join([*after_parts, processor.flush()])
    if after.channels:
        say_channels(source.stem, after.channels)
    if not len(after):
        raise AudioError("The audio is shorter than one frame, so there is nothing to draw. Give a longer recording.")
    return before, after
