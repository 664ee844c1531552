"""What the windows so far have shown. A belief holds while nothing bears on it, and a few windows can overturn it."""

import numpy as np

from evenvoice.engine.compiled.records import Floats
from evenvoice.engine.front.survey.evidence import (
    ACROSS_A_ROOM,
    ACTIVE_DB,
    SILENT_DB,
    WINDOW,
    Evidence,
    Levels,
    Relation,
)
from evenvoice.presets import Seconds

TOGETHER = (Relation.COPY, Relation.PANNED, Relation.ARRAY)
CREDIT = 30.0  # For each second of speech, a channel counts as speaking for this many.
MOST_CREDIT: Seconds = 120
_ENOUGH_SPEECH: Seconds = 0.7  # In one channel, before others are judged by it.
_FIRST_WORD: Seconds = 0.9  # Within this, speech is known for speech.
_FRESH: Seconds = 1  # For which less than enough speech counts.
_SURE = 0.55  # A relation's share of the votes from which it can overrule a stated layout.
# Shares of the votes that one window gets.
_USUAL_VOTE = 0.25
_STEADY_VOTE = 0.1  # In steady noise, any two microphones look alike.
_PANNED_VOTE = 0.5  # Two panned voices at once look like an array, so one alone must outweigh that.
_UNHEARD_VOTE = 0.05  # For a proven echo that is not found. Double-talk can hide it for seconds.
_AFTER_CHANGE_VOTE = 0.6
_FAR_APART_DB = 15.0  # Two steady channels whose levels differ by this much are not one device's,
_ODD_DB = 6.0  # or by this much, if only one of them is in an array.
_DEAD_DB = 25.0  # With this much between them, one window is enough.
_PLAYING_DB = -45.0  # dBFS. A reference that is steadily louder than this is playing, and not only hissing.
_TWIN_AFTER: Seconds = 1.1  # The first moments of an echo have no gaps yet.
_PROVEN_FOR: Seconds = 120  # A reference that has shown itself to be one must sound like a microphone for this long.
_TURN: Seconds = 120  # Two channels that have each led the other within this time are two people's microphones.
_CROSSTALK_COVARIATION = (0.25, 0.6)  # Where it is expected, and elsewhere. A call's sides have about 0.
_CLIPPED = 0.03  # A channel is clipped with this share of its samples near its peak, over twice another's share.
_CLIPPED_FOR: Seconds = 10  # It is held to be for this much longer, since it does not clip in a pause.
_JUNK_RISE_DB = 15.0  # A channel whose steady noise has risen by this much since it spoke has lost its talker.
_NOISE_RISE_DB = 0.2  # In a second.
_SPEECH_FALL_DB = 1.0  # In a second of speech.
_RANGE_RATE = 0.25  # At which the usual range follows a window's.


class Beliefs:
    def __init__(self, channels: int) -> None:
        self.clock: Seconds = 0
        self.levels = Levels(*np.full((len(Levels._fields), channels), SILENT_DB))  # Of the latest window.
        self.range_db = np.zeros(channels)  # Usually, when something is heard.
        self.is_twin = np.zeros(channels, bool)  # Of a stated reference: whether it is one more microphone.
        self._twin_for = np.zeros(channels)  # Seconds.
        self.noise_db = np.zeros(channels)  # The lowest level of late.
        self.has_been_silent = np.zeros(channels, bool)  # While another channel was not, as only a digital source is.
        self.clipped_until = np.zeros(channels)
        self.has_spoken = np.zeros(channels, bool)
        self.speaks_until = np.zeros(channels)
        self.own_speech_until = np.zeros(channels)  # The same, of speech that no other channel holds as well.
        self.speech_db = np.full(channels, SILENT_DB)  # Its recent peaks.
        self.floor_db = np.zeros(channels)  # Of the latest window with speech.
        self.relations = np.zeros((channels, channels), int)
        self.lags = np.zeros((channels, channels))
        self.signs = np.ones((channels, channels))
        self.has_been_nearer = np.zeros((channels, channels), bool)  # To some talker, of two spaced microphones.
        self.has_crosstalk = np.zeros((channels, channels), bool)
        self._covariation = np.zeros((channels, channels))
        self._spoke_at = np.zeros(channels)
        self.background_db = np.zeros(channels)  # What a channel with no speech would add to a mix.
        self._risen_at = np.full(channels, np.inf)
        self._votes = np.zeros((channels, channels, len(Relation)))
        self._weighed_at: Seconds = 0
        self._leading_for = np.zeros((channels, channels))  # Seconds. Two clicks can coincide, for one window.
        self._led_at = np.full((channels, channels), -np.inf)

    @property
    def speaks(self) -> Floats:
        """A moment that passed for speech, as some music does, counts only while it is fresh."""
        return self.surely_speaks | ((self.speaks_until > self.clock) & (self._spoke_at > self.clock - _FRESH))

    @property
    def surely_speaks(self) -> Floats:
        return self.speaks_until > self.clock + CREDIT * _ENOUGH_SPEECH

    @property
    def has_own_speech(self) -> Floats:
        return self.speaks & (self.own_speech_until > self.clock)

    @property
    def is_silent(self) -> Floats:
        return self.levels.peak <= SILENT_DB

    def is_surely(self, first: int, second: int, *relations: Relation) -> bool:
        """Whether one or other of these holds, surely enough to overrule a stated layout."""
        votes = self._votes[first, second].tolist()
        return sum(votes[relation] for relation in relations) > _SURE

    def weigh(self, evidence: Evidence, can_miss_echo: bool, jumped: list[int], ballots: int) -> bool:
        """Returns whether the evidence went against a belief.

        An echo that is not found counts only if the window `can_miss_echo`. `jumped` has the channels whose level has
        just jumped. The window counts as that many `ballots`.
        """
        self.levels = levels = evidence.levels
        is_active = levels.range > ACTIVE_DB
        if is_active.any():
            self.range_db += _RANGE_RATE * (levels.range - self.range_db)
        self._follow_background(levels.median)
        if levels.floor.max() > SILENT_DB:
            risen_db = self.noise_db + _NOISE_RISE_DB * (self.clock - self._weighed_at)
            self.noise_db = np.minimum(risen_db, levels.floor)
        self.has_been_silent |= (levels.floor <= SILENT_DB) & (levels.floor.max() > SILENT_DB)
        seen, shares = self._ballots(evidence, is_active, can_miss_echo)
        changed = np.zeros(len(seen), bool)
        changed[jumped] = True
        is_reopened = (changed | changed[:, None]) & _among(self.relations, Relation.UNKNOWN, *TOGETHER)
        shares[is_reopened & (shares > 0)] = _AFTER_CHANGE_VOTE
        shares = 1 - (1 - shares) ** ballots
        self._votes += shares[..., None] * ((seen[..., None] == np.arange(len(Relation))) - self._votes)
        before, voted = self.relations, self._votes.argmax(axis=2)
        is_sure = self._votes.max(axis=2) > _SURE
        agrees = (seen == voted) & (shares > 0)
        is_measured = is_linked(seen) & (agrees | ~is_linked(voted))
        self.lags[is_measured] = evidence.lags[is_measured]
        self.signs[is_measured] = evidence.signs[is_measured]
        self._led_at[agrees & is_sure & (voted == Relation.LEADS) & (self.lags <= ACROSS_A_ROOM)] = self.clock
        self._leading_for += (seen == Relation.LEADS) * min(self.clock - self._weighed_at, WINDOW)
        self._leading_for *= voted == Relation.LEADS
        self._weighed_at = self.clock
        has_led = self._led_at > self.clock - _TURN
        self.relations = np.where(has_led & has_led.T, Relation.SPACED, voted)
        self.has_been_nearer |= (seen == Relation.SPACED) & (evidence.lags > 0)
        self._note_clipping(evidence)
        self._note_covariation(evidence.covariation, is_active, ballots)
        self._forget_junk()
        is_newly_linked = (_among(before, Relation.UNKNOWN, Relation.APART) & is_linked(self.relations)).any(axis=1)
        self.own_speech_until[is_newly_linked & (self.own_speech_until < self.clock + CREDIT)] = 0
        return bool(((shares > 0) & ~(agrees & is_sure)).any())

    def note_speech(self, channel: int, seconds: Seconds, is_own: bool) -> None:
        if not seconds:
            return
        for until in (self.speaks_until, self.own_speech_until)[: 1 + is_own]:
            until[channel] = min(max(until[channel], self.clock) + CREDIT * seconds, self.clock + MOST_CREDIT)
        self._spoke_at[channel] = self.clock
        self.has_spoken[channel] = True
        self.speech_db[channel] = max(self.speech_db[channel] - _SPEECH_FALL_DB * seconds, self.levels.peak[channel])
        self.floor_db[channel] = self.levels.floor[channel]

    def note_twin(self, channel: int, seconds: Seconds) -> None:
        """They are negative if they speak against it."""
        if (self._leading_for[channel] > WINDOW).any():  # Drift may yet bring its echo to a microphone's lag.
            self._twin_for[channel] = -_PROVEN_FOR
        self._twin_for[channel] = min(max(self._twin_for[channel] + seconds, -_PROVEN_FOR), 3 * _TWIN_AFTER)
        self.is_twin[channel] = self._twin_for[channel] > _TWIN_AFTER * (not self.is_twin[channel])

    def _follow_background(self, median_db: Floats) -> None:
        """A rise is believed only once it has lasted, since it may be a first word that is not yet known for speech."""
        is_risen = median_db > self.background_db + ACTIVE_DB / 2
        self._risen_at[~is_risen] = np.inf
        self._risen_at[is_risen] = np.minimum(self._risen_at[is_risen], self.clock)
        is_believed = ~is_risen | (self._risen_at <= self.clock - _FIRST_WORD) | (self.clock < _FIRST_WORD / 4)
        self.background_db[is_believed] = median_db[is_believed]

    def _ballots(self, evidence: Evidence, is_active: Floats, can_miss_echo: bool) -> tuple[Floats, Floats]:
        """Each pair's relation in this window, and the share of the votes that it gets."""
        seen, mean = evidence.relations.copy(), evidence.levels.mean
        is_near = _among(seen, Relation.LEADS, Relation.FOLLOWS) & (np.abs(evidence.lags) <= ACROSS_A_ROOM)
        seen[is_near & (self.relations == Relation.SPACED)] = Relation.SPACED  # When both talk, neither is louder.
        either_is_active = is_active | is_active[:, None]
        seen[(self.is_silent != self.is_silent[:, None]) & _among(self.relations, Relation.UNKNOWN, *TOGETHER)] = (
            Relation.APART
        )
        shares = np.where(either_is_active, _USUAL_VOTE, _STEADY_VOTE)
        shares[either_is_active & _among(seen, Relation.COPY, Relation.PANNED)] = _PANNED_VOTE
        is_apart, leads = seen == Relation.APART, self.relations == Relation.LEADS
        is_in_array = (seen == Relation.ARRAY).any(axis=1)
        apart_db = np.where(is_in_array != is_in_array[:, None], _ODD_DB, _FAR_APART_DB)
        gap_db = np.abs(mean - mean[:, None])
        is_odd = gap_db > apart_db
        shares[is_apart] = _USUAL_VOTE * (either_is_active | is_odd)[is_apart]
        shares[is_apart & (gap_db > _DEAD_DB)] = _AFTER_CHANGE_VOTE
        is_alike = is_active & is_active[:, None] & (gap_db < _ODD_DB)
        shares[is_apart & is_alike & (self.relations == Relation.ARRAY)] = 0  # Reverberation alone is diffuse.
        is_playing = is_active | (~is_in_array & (mean > _PLAYING_DB))
        is_unheard = leads & is_playing[:, None] & can_miss_echo
        is_proven = np.maximum(self._leading_for, self._leading_for.T) > WINDOW
        unheard = np.where(is_proven, _UNHEARD_VOTE, _USUAL_VOTE) * (is_unheard | is_unheard.T)
        shares = np.where(is_apart & (leads | leads.T), unheard, shares)
        return seen, shares * (seen != Relation.UNKNOWN)

    def _note_clipping(self, evidence: Evidence) -> None:
        is_beside = _among(evidence.relations, Relation.PANNED, Relation.ARRAY, Relation.UNLIKE)
        clips_more = evidence.clipping[:, None] > 2 * evidence.clipping + _CLIPPED
        self.clipped_until[(is_beside & clips_more).any(axis=1)] = self.clock + _CLIPPED_FOR

    def _note_covariation(self, covariation: Floats, is_active: Floats, ballots: int) -> None:
        share = (1 - (1 - _USUAL_VOTE) ** ballots) * (is_active | is_active[:, None])
        self._covariation += share * (covariation - self._covariation)
        is_expected = self.has_crosstalk | is_linked(self.relations)
        self.has_crosstalk = self._covariation > np.where(is_expected, *_CROSSTALK_COVARIATION)

    def _forget_junk(self) -> None:
        is_junk = (self.levels.floor > self.floor_db + _JUNK_RISE_DB) & (self.levels.range < ACTIVE_DB / 2)
        self.speaks_until[is_junk] = self.own_speech_until[is_junk] = 0


def _among(relations: Floats, *wanted: Relation) -> Floats:
    """As `isin`, which takes far longer on small arrays."""
    return np.asarray((1 << relations) & sum(1 << each for each in wanted) != 0)


def is_linked(relations: Floats) -> Floats:
    """Whether two channels share a sound."""
    return ~_among(relations, Relation.UNKNOWN, Relation.APART)
