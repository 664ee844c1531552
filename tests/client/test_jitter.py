"""The buffer between two devices, on simulated clocks. Each sample holds the time at which it was made."""

import numpy as np
import pytest

from evenvoice_client.jitter import JitterBuffer

RATE, WRITTEN, READ = 8000, 160, 80


def carried(seconds, ppm, stall=(0, 0), stretch=True):
    """For each read: its time, how old its sound is, and whether it is silent. And the buffer."""
    buffer, period = (
        JitterBuffer(RATE, stretch=stretch, most_late=0.25 if stretch else 0.02),
        WRITTEN / RATE / (1 + ppm * 1e-6),
    )
    made = period * np.arange(1, seconds / period + 9)
    arrives = np.maximum.accumulate(made + np.random.default_rng(0).uniform(0, 0.01, len(made)))
    arrives[(stall[0] < arrives) & (arrives < stall[1])] = stall[1]
    earlier = period * (np.arange(WRITTEN) / WRITTEN - 1)
    times, firsts, sent = np.arange(0, seconds, READ / RATE), [], 0
    for now in times:
        while arrives[sent] <= now:
            buffer.write(np.float32(made[sent] + earlier))
            sent += 1
        firsts.append(buffer.read(READ)[0])
    return times, times - firsts, np.equal(firsts, 0), buffer


@pytest.mark.parametrize("ppm", [-200, 200])
def test_for_an_hour_of_drift_nothing_is_skipped_and_the_delay_stays_short(ppm):
    times, ages, silent, buffer = carried(3600, ppm)
    assert ages[times > 1].max() < 0.09 and not silent[times > 1].any() and not buffer.skipped


@pytest.mark.parametrize("stretch", [True, False])
def test_it_catches_up_within_a_second_of_a_stall(stretch):
    times, ages, silent, buffer = carried(20, 0, (5, 9), stretch)
    assert ages[times > 10.1].max() < 0.09 and not silent[times > 10.1].any()
    assert buffer.skipped == pytest.approx(4, abs=0.1)


@pytest.mark.parametrize("ppm", [-200, 200])
def test_a_reference_seldom_jumps(ppm):
    times, ages, *_ = carried(600, ppm, stretch=False)
    assert 0 < np.sum(np.abs(np.diff(ages[times > 1])) > 0.005) < 30


def test_after_a_hiccup_no_speech_is_skipped_and_the_next_pause_takes_the_delay_back():
    buffer, speech = JitterBuffer(RATE, stretch=True, most_late=0.25), np.ones(READ, np.float32)
    buffer.write(np.tile(speech, 12))
    for block, seconds in (speech, 3), (0 * speech, 1.5):
        assert not buffer.skipped
        for _ in range(round(seconds * RATE / READ)):
            buffer.write(block)
            buffer.read(READ)
    assert len(buffer) < 0.02 * RATE
