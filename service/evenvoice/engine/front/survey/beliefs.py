"""What the windows so far have shown. A belief holds while nothing bears on it, and a few windows can overturn it.

Each pair of channels has a running share of the votes for each relation, and is believed to have the one that leads.
Speech earns a channel credit: a time until which it counts as one that speaks.
"""

import numpy as np

from evenvoice.engine.compiled.records import Floats, Integers
from evenvoice.engine.front.survey.evidence import (
    ACROSS_A_ROOM,
    ACTIVE_DB,
    SILENT_DB,
    WINDOW,
    Evidence,
    Flags,
    Levels,
    Relation,
)
from evenvoice.presets import Seconds

TOGETHER = (Relation.COPY, Relation.PANNED, Relation.ARRAY)  # These relations put two channels in one group.

MOST_CREDIT: Seconds = 120
_CREDIT = 30.0  # Each second of speech earns this many seconds of credit.
_ENOUGH_SPEECH: Seconds = 0.7  # A channel with the credit for this much surely speaks, and others are judged by it.
_FRESH: Seconds = 1  # Less speech than that counts only for this long.
_SPEECH_FALL_DB = 1.0  # A channel's speech level falls by this in each second of speech, unless a peak renews it.

# One window gets one of these shares of the votes.
_USUAL_VOTE = 0.25
_STEADY_VOTE = 0.1  # In steady noise, any two microphones look alike.
_PANNED_VOTE = 0.5  # Two panned voices at once look like an array, so one alone must outweigh that.
_UNHEARD_VOTE = 0.05  # A proven echo is not found. Double-talk can hide it for seconds.
_AFTER_CHANGE_VOTE = 0.6  # A level has jumped or a channel is dead, so one window is enough.
_SURE = 0.55  # With this share of the votes, a relation can overrule a stated layout.

_FAR_APART_DB = 15.0  # Two steady channels whose levels differ by this much are not one device's.
_ODD_DB = 6.0  # This much is enough if only one of them is in an array.
_DEAD_DB = 25.0  # With this much between two channels that share nothing, one is dead.
_PLAYING_DB = -45.0  # A reference that is steadily louder than this, in dBFS, is playing, and not only hissing.
_TURN: Seconds = 120  # Two channels that have each led the other within this time are two people's microphones.

# A twin is a stated reference that sounds like one more microphone of the array.
_TWIN_AFTER: Seconds = 1.1  # It must do so for this long, since the first moments of an echo have no gaps yet.
_MOST_TWIN_TIME: Seconds = 3 * _TWIN_AFTER  # However long it has been one, so much contrary evidence undoes that.
_PROVEN_FOR: Seconds = 120  # A reference that has shown itself to be one must sound like a microphone for this long.

# Two tracks have crosstalk if their covariation is over one of these. A call's sides have about 0.
_EXPECTED_CROSSTALK = 0.25  # They had it before, or are known to share a sound.
_UNEXPECTED_CROSSTALK = 0.6

_CLIPPED_SHARE = 0.03  # A clipped channel has this share of its samples near its peak, beyond twice a neighbour's.
_CLIPPED_FOR: Seconds = 10  # It counts as clipped for this much longer, since it does not clip in a pause.

_NOISE_RISE_DB = 0.2  # A channel's lowest level may rise by this in a second.
_RANGE_RATE = 0.25  # The step size of a channel's usual range, in each window.
_BACKGROUND_RISE_DB = ACTIVE_DB / 2  # A greater rise of the background may be a first word.
_FIRST_WORD: Seconds = 0.9  # Speech is recognized as speech within this time.
_OPENING: Seconds = 0.225  # Until then there is no background to compare with, so any is believed.
_JUNK_RISE_DB = 15.0  # A channel whose steady noise has risen by this much since it spoke has lost its talker.
_STEADY_DB = ACTIVE_DB / 2  # That noise is steady if its range is under this.


class Beliefs:
    """Arrays have an entry for each channel, or for each pair as in `Evidence`. Times are read on `clock`."""

    def __init__(self, channels: int) -> None:
        self.clock: Seconds = 0
        self._weighed_at: Seconds = 0

        self.levels = Levels(*np.full((len(Levels._fields), channels), SILENT_DB))  # The latest window's.
        self.range_db = np.zeros(channels)  # The usual range, in windows in which something is heard.
        self.noise_db = np.zeros(channels)  # The lowest level of late.
        self.background_db = np.zeros(channels)  # What a channel with no speech would add to a mix.
        self._risen_at = np.full(channels, np.inf)  # When the level rose over that background, if it is still there.
        self.has_been_silent = np.zeros(channels, bool)  # Only a digital source is silent while another channel is not.
        self.clipped_until = np.zeros(channels)

        self.has_spoken = np.zeros(channels, bool)
        self._spoke_at = np.zeros(channels)
        self.speaks_until = np.zeros(channels)
        self.own_speech_until = np.zeros(channels)  # This credit is only for speech that no other channel has as well.
        self.speech_db = np.full(channels, SILENT_DB)  # The recent peaks of the speech.
        self.speech_floor_db = np.zeros(channels)  # The floor of the latest window with speech.

        self.is_twin = np.zeros(channels, bool)
        self._twin_for = np.zeros(channels)  # Seconds of evidence for that, less those against it.

        pairs = channels, channels
        self._votes = np.zeros((*pairs, len(Relation)))
        self.relations = np.zeros(pairs, int)
        self.lags = np.zeros(pairs)
        self.signs = np.ones(pairs)
        self._leading_for = np.zeros(pairs)  # Seconds. Over a window's length proves an echo: two clicks can coincide.
        self._led_at = np.full(pairs, -np.inf)  # When the row last led by a lag that a room could cause.
        self.has_been_nearer = np.zeros(pairs, bool)  # Whether some talker was nearer the row, of spaced microphones.
        self._covariation = np.zeros(pairs)
        self.has_crosstalk = np.zeros(pairs, bool)

    @property
    def speaks(self) -> Flags:
        """A moment that passed for speech, as some music does, counts only while it is fresh."""
        return self.surely_speaks | ((self.speaks_until > self.clock) & (self._spoke_at > self.clock - _FRESH))

    @property
    def surely_speaks(self) -> Flags:
        return self.speaks_until > self.clock + _CREDIT * _ENOUGH_SPEECH

    @property
    def has_own_speech(self) -> Flags:
        return self.speaks & (self.own_speech_until > self.clock)

    @property
    def is_silent(self) -> Flags:
        return self.levels.peak <= SILENT_DB

    def is_surely(self, first: int, second: int, *relations: Relation) -> bool:
        """Whether one or other of these holds, surely enough to overrule a stated layout."""
        votes = self._votes[first, second].tolist()
        return sum(votes[relation] for relation in relations) > _SURE

    def weigh(self, evidence: Evidence, can_miss_echo: bool, jumped: list[int], ballots: int) -> bool:
        """Take in one window. Returns whether it leaves a relation in doubt.

        An echo that is not found counts only if the window `can_miss_echo`. `jumped` has the channels whose level has
        just jumped. The window votes `ballots` times.
        """
        elapsed = self.clock - self._weighed_at
        self._weighed_at = self.clock
        self._follow_levels(evidence.levels, elapsed)
        were_linked = is_linked(self.relations)
        seen = self._seen_relations(evidence)
        shares = self._vote_shares(seen, can_miss_echo, jumped)
        is_in_doubt = self._vote(evidence, seen, _compounded(shares, ballots), elapsed)
        self._note_clipping(evidence)
        if evidence.covariation is not None:
            self._note_covariation(evidence.covariation, ballots)
        self._forget_junk()
        self._forget_shared_speech(were_linked)
        return is_in_doubt

    def note_speech(self, channel: int, seconds: Seconds, is_own: bool) -> None:
        """The latest window had that many `seconds` of speech, which `is_own` if no other channel has it as well."""
        self.speaks_until[channel] = self._credited(self.speaks_until[channel], seconds)
        if is_own:
            self.own_speech_until[channel] = self._credited(self.own_speech_until[channel], seconds)
        self._spoke_at[channel] = self.clock
        self.has_spoken[channel] = True
        self.speech_db[channel] = max(self.speech_db[channel] - _SPEECH_FALL_DB * seconds, self.levels.peak[channel])
        self.speech_floor_db[channel] = self.levels.floor[channel]

    def note_twin(self, channel: int, seconds: Seconds) -> None:
        """A stated reference has sounded like a microphone for so many `seconds`, or unlike one if under 0."""
        if (self._leading_for[channel] > WINDOW).any():  # Clock drift may yet bring its echo to a microphone's lag.
            self._twin_for[channel] = -_PROVEN_FOR
        self._twin_for[channel] = min(max(self._twin_for[channel] + seconds, -_PROVEN_FOR), _MOST_TWIN_TIME)
        needed = 0 if self.is_twin[channel] else _TWIN_AFTER
        self.is_twin[channel] = self._twin_for[channel] > needed

    def _credited(self, until: Seconds, speech: Seconds) -> Seconds:
        return min(max(until, self.clock) + _CREDIT * speech, self.clock + MOST_CREDIT)

    def _follow_levels(self, levels: Levels, elapsed: Seconds) -> None:
        self.levels = levels
        if levels.is_active.any():
            self.range_db += _RANGE_RATE * (levels.range - self.range_db)
        self._follow_background(levels.median)
        if levels.floor.max() > SILENT_DB:
            self.noise_db = np.minimum(self.noise_db + _NOISE_RISE_DB * elapsed, levels.floor)
            self.has_been_silent |= levels.floor <= SILENT_DB

    def _follow_background(self, median_db: Floats) -> None:
        """A rise is believed only once it has lasted, since it may be a first word that is not yet known for speech."""
        is_risen = median_db > self.background_db + _BACKGROUND_RISE_DB
        self._risen_at[~is_risen] = np.inf
        self._risen_at[is_risen] = np.minimum(self._risen_at[is_risen], self.clock)
        is_believed = ~is_risen | (self._risen_at <= self.clock - _FIRST_WORD) | (self.clock < _OPENING)
        self.background_db[is_believed] = median_db[is_believed]

    def _seen_relations(self, evidence: Evidence) -> Integers:
        """The relation that this window votes for, for each pair."""
        seen = evidence.relations.copy()
        is_near = _among(seen, Relation.LEADS, Relation.FOLLOWS) & (np.abs(evidence.lags) <= ACROSS_A_ROOM)
        seen[is_near & (self.relations == Relation.SPACED)] = Relation.SPACED  # When both talk, neither is louder.
        only_one_is_silent = self.is_silent != self.is_silent[:, None]
        seen[only_one_is_silent & self._may_be_together()] = Relation.APART
        return seen

    def _may_be_together(self) -> Flags:
        return _among(self.relations, Relation.UNKNOWN, *TOGETHER)

    def _vote_shares(self, seen: Integers, can_miss_echo: bool, jumped: list[int]) -> Floats:
        """The share of each pair's votes that this window gets."""
        either_is_active = _either(self.levels.is_active)
        shares = np.where(either_is_active, _USUAL_VOTE, _STEADY_VOTE)
        shares[either_is_active & _among(seen, Relation.COPY, Relation.PANNED)] = _PANNED_VOTE
        is_in_array = (seen == Relation.ARRAY).any(axis=1)
        shares = np.where(seen == Relation.APART, self._shares_if_apart(is_in_array, can_miss_echo), shares)
        shares[seen == Relation.UNKNOWN] = 0
        has_jumped = np.zeros(len(seen), bool)
        has_jumped[jumped] = True
        shares[_either(has_jumped) & self._may_be_together() & (shares > 0)] = _AFTER_CHANGE_VOTE
        return shares

    def _shares_if_apart(self, is_in_array: Flags, can_miss_echo: bool) -> Floats:
        """Sharing no sound says something of a pair only if there was a sound to share, or their levels differ."""
        is_active = self.levels.is_active
        mean_db = self.levels.mean
        gap_db = np.abs(mean_db - mean_db[:, None])
        odd_gap_db = np.where(is_in_array != is_in_array[:, None], _ODD_DB, _FAR_APART_DB)
        shares = np.where(_either(is_active) | (gap_db > odd_gap_db), _USUAL_VOTE, 0.0)
        shares[gap_db > _DEAD_DB] = _AFTER_CHANGE_VOTE
        are_alike = is_active & is_active[:, None] & (gap_db < _ODD_DB)
        shares[are_alike & (self.relations == Relation.ARRAY)] = 0  # Reverberation alone is diffuse, and has no peak.

        # A reference and its microphone are apart only if it plays and no echo is heard.
        leads = self.relations == Relation.LEADS
        shares[leads | leads.T] = 0
        if can_miss_echo:
            is_playing = is_active | (~is_in_array & (mean_db > _PLAYING_DB))
            is_unheard = leads & is_playing[:, None]
            is_proven = np.maximum(self._leading_for, self._leading_for.T) > WINDOW
            shares = np.where(is_unheard | is_unheard.T, np.where(is_proven, _UNHEARD_VOTE, _USUAL_VOTE), shares)
        return shares

    def _vote(self, evidence: Evidence, seen: Integers, shares: Floats, elapsed: Seconds) -> bool:
        """Set the relations, lags and signs. Returns whether any vote was not for a relation that is now sure."""
        is_chosen = seen[..., None] == np.arange(len(Relation))
        self._votes += shares[..., None] * (is_chosen - self._votes)
        winners = self._votes.argmax(axis=2)
        has_voted = shares > 0
        agrees = has_voted & (seen == winners)
        is_confirmed = agrees & (self._votes.max(axis=2) > _SURE)

        is_measured = is_linked(seen) & (agrees | ~is_linked(winners))
        self.lags[is_measured] = evidence.lags[is_measured]
        self.signs[is_measured] = evidence.signs[is_measured]
        self.has_been_nearer |= (seen == Relation.SPACED) & (evidence.lags > 0)

        leads = winners == Relation.LEADS
        self._leading_for[seen == Relation.LEADS] += min(elapsed, WINDOW)
        self._leading_for[~leads] = 0
        self._led_at[is_confirmed & leads & (self.lags <= ACROSS_A_ROOM)] = self.clock
        has_led = self._led_at > self.clock - _TURN
        self.relations = np.where(has_led & has_led.T, Relation.SPACED, winners)
        return bool((has_voted & ~is_confirmed).any())

    def _note_clipping(self, evidence: Evidence) -> None:
        is_beside = _among(evidence.relations, Relation.PANNED, Relation.ARRAY, Relation.UNLIKE)
        clips_more = evidence.clipping[:, None] > 2 * evidence.clipping + _CLIPPED_SHARE
        self.clipped_until[(is_beside & clips_more).any(axis=1)] = self.clock + _CLIPPED_FOR

    def _note_covariation(self, covariation: Floats, ballots: int) -> None:
        shares = _compounded(np.where(_either(self.levels.is_active), _USUAL_VOTE, 0.0), ballots)
        self._covariation += shares * (covariation - self._covariation)
        is_expected = self.has_crosstalk | is_linked(self.relations)
        self.has_crosstalk = self._covariation > np.where(is_expected, _EXPECTED_CROSSTALK, _UNEXPECTED_CROSSTALK)

    def _forget_junk(self) -> None:
        is_junk = (self.levels.floor > self.speech_floor_db + _JUNK_RISE_DB) & (self.levels.range < _STEADY_DB)
        self.speaks_until[is_junk] = 0
        self.own_speech_until[is_junk] = 0

    def _forget_shared_speech(self, were_linked: Flags) -> None:
        """Once a channel is found to share a sound, a second of speech that passed for its own no longer counts."""
        is_newly_linked = (is_linked(self.relations) & ~were_linked).any(axis=1)
        self.own_speech_until[is_newly_linked & (self.own_speech_until < self.clock + _CREDIT)] = 0


def is_linked(relations: Integers) -> Flags:
    """Whether two channels share a sound."""
    return ~_among(relations, Relation.UNKNOWN, Relation.APART)


def _among(relations: Integers, *wanted: Relation) -> Flags:
    """As `np.isin`, which takes far longer on small arrays."""
    bits = sum(1 << each for each in wanted)
    return np.asarray(((1 << relations) & bits) != 0)


def _either(flags: Flags) -> Flags:
    """For each pair of channels, whether either has its flag set."""
    return flags | flags[:, None]


def _compounded(shares: Floats, ballots: int) -> Floats:
    """The share of the votes that a window gets by voting several times."""
    return 1 - (1 - shares) ** ballots
