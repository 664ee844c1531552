"""Decide when to examine the channels and when to run a VAD on each, so that a survey that has settled costs little.

A glance reads only the latest levels. An examination takes in a whole window: it gives evidence, which updates the
beliefs, from which the roles are assigned.
"""

from collections.abc import Callable

import numpy as np

from evenvoice.config import Config
from evenvoice.engine.compiled.records import Floats, allocate
from evenvoice.engine.front.survey import evidence, roles
from evenvoice.engine.front.survey.beliefs import MOST_CREDIT, TOGETHER, Beliefs, is_linked
from evenvoice.engine.front.survey.evidence import SILENT_DB, WINDOW, Evidence, Flags, Relation, decibels, variances
from evenvoice.engine.front.survey.findings import Role, layout_of
from evenvoice.engine.learned import Learned
from evenvoice.engine.model.file import Model
from evenvoice.engine.mono import MonoProcessor
from evenvoice.presets import FRAME_SHIFT, PRESETS, Seconds

GLANCE: Seconds = 0.192  # The time between two glances.
FIRST_GLANCE: Seconds = 0.028  # The first comes before any output, so that a dead or inverted channel costs no sound.
_SHORTEST_WINDOW: Seconds = 0.016
_LONGEST_REST: Seconds = 4  # The rest between two examinations grows to this while they keep agreeing.
_WARY_REST: Seconds = 0.5  # It stops at this while a channel with speech is left out: someone new may speak there.
_SETTLED: Seconds = 1  # The findings must stand for this long before they are told.
_ENOUGH_EVENTS: Seconds = 3  # A recording's survey may be cut short once it rests on this much sound.
_RECORDING_BALLOTS = 3  # A recording's windows do not overlap, so each counts as this many of a stream's.

_WAKING_DB = 6.0  # A channel that is this much louder than it has been has something new.
_LOUDEST_FALL_DB = 0.1 * GLANCE  # Its loudest level is forgotten by this at each look, or by 0.1 dB a second if live.
_JUMP_DB = 10.0  # A microphone whose level moves by this against the first one's is examined at once.
_OWN_VOICE_DB = 6.0  # A voice is a channel's own if it is this much louder there than in another that has it too.

_AS_LOUD_DB = 5.0  # One array's microphones have their levels within this.
_SAME_GAPS_DB = 0.25  # They also have equally deep gaps, within this. An echo's are shallower than its source's.
_MOST_TWIN_EVIDENCE: Seconds = 2 * GLANCE  # One ballot counts as no more time than this, even after a long rest.

_SURELY_SPEECH = 0.85  # Speech nearly always reaches this probability in the VAD, and music seldom.
_LEAST_SPEECH: Seconds = 0.05  # A window with no more speech than this has none.
_IDLE = (Role.SILENT, Role.SPEECHLESS)  # A channel with one of these roles may yet begin to speak.

Recent = Callable[[int], Floats]
"""Gives the latest samples of every channel, up to that many, as (channels, samples) on the int16 scale."""


class Survey:
    """Call `glance` every `GLANCE` seconds, or `examine` with each window of a recording."""

    def __init__(self, stated: str, config: Config, model: Model) -> None:
        """Crosstalk matters only to the talkers' own signals, so it is looked for only with `config.split`."""
        self.stated = stated
        self.trusts_references = False
        self.has_heard_sound = False
        self._rate = config.output_rate
        self._seeks_crosstalk = config.split
        self._beliefs = Beliefs(len(stated))
        self.findings = roles.assign(self._beliefs, stated, False, None)

        self._model = model
        self._vad_config = Config(preset=PRESETS[config.preset].model, warp="none")  # type: ignore[arg-type]
        self._vads: dict[int, MonoProcessor] = {}
        self._vad_heard_until = np.zeros(len(stated))
        self._unweighed_speech = np.zeros(len(stated))  # The seconds that glances have found since the last window.

        self._loudest_db = [-np.inf] * len(stated)
        self._eventful: Seconds = 0  # The time covered by windows with some event in them.
        self._examined_at: Seconds = 0
        self._jumped_at: Seconds = -WINDOW  # No window reaches back past this change of level.
        self._doubted_at: Seconds = 0  # The longer ago this was, the longer the survey rests.
        self._changed_at: Seconds = 0  # When the layout last changed.

    @property
    def is_settled(self) -> bool:
        return self._eventful > 0 and self._beliefs.clock >= self._changed_at + _SETTLED

    @property
    def has_heard_speech(self) -> bool:
        return bool(self._beliefs.surely_speaks.any())

    @property
    def is_active(self) -> Flags:
        """For each channel, whether the latest window held more than steady noise."""
        return self._beliefs.levels.is_active

    @property
    def signs(self) -> Floats:
        """For each pair of channels, -1 if they are in opposite phase."""
        return self._beliefs.signs

    @property
    def has_heard_enough(self) -> bool:
        """Whether the rest of a recording need not be surveyed. A channel that has not yet spoken is waited for."""
        is_waiting = any(role in _IDLE for role in self.findings.roles)
        return self._eventful >= _ENOUGH_EVENTS and self._doubted_at < self._beliefs.clock and not is_waiting

    def glance(self, recent: Recent, seconds: Seconds, hears_echo: bool) -> None:
        """Examine the latest window if its turn has come, or if the levels or a left-out channel show something new.

        It is that many `seconds` since the last glance. An AEC that `hears_echo` is believed, since it follows a
        moving delay that would smear a window's GCC peak.
        """
        self._beliefs.clock += seconds
        now = self._beliefs.clock
        latest = recent(round(seconds * self._rate))
        levels_db = decibels(variances(latest)).tolist()
        woken = self._woken(levels_db)
        self._follow_loudest(levels_db)
        jumped = self._jumped(levels_db)
        has_new_speech = self._listen_to_left_out(latest)
        if jumped or any(self.findings.roles[channel] in _IDLE for channel in woken):
            self._jumped_at = now - seconds
        if woken or jumped or has_new_speech:
            self._doubted_at = now
        longest_rest = _WARY_REST if Role.DUPLICATE in self.findings.roles else _LONGEST_REST
        rest = min(self._examined_at - self._doubted_at, longest_rest)
        if now >= self._examined_at + rest:
            length = min(now - self._jumped_at, WINDOW)
            self._weigh(recent(round(length * self._rate)), jumped, hears_echo, ballots=1)

    def examine(self, window: Floats, seconds: Seconds) -> None:
        """Take the `window` that ends `seconds` after the last one."""
        self._beliefs.clock += seconds
        if window.shape[1] >= _SHORTEST_WINDOW * self._rate:
            self._weigh(window, jumped=[], hears_echo=False, ballots=_RECORDING_BALLOTS)
            self._follow_loudest(self._beliefs.levels.peak.tolist())

    def _woken(self, levels_db: list[float]) -> list[int]:
        """The channels besides the microphones that are louder than they have been of late."""
        microphones = self.findings.plan.microphones
        return [
            channel
            for channel, level_db in enumerate(levels_db)
            if channel not in microphones and level_db > self._loudest_db[channel] + _WAKING_DB
        ]

    def _follow_loudest(self, levels_db: list[float]) -> None:
        for channel, level_db in enumerate(levels_db):
            self._loudest_db[channel] = max(self._loudest_db[channel] - _LOUDEST_FALL_DB, level_db)

    def _jumped(self, levels_db: list[float]) -> list[int]:
        """The channels of the first microphone's group whose level has moved against it, and then that one too."""
        beliefs = self._beliefs
        microphones = self.findings.plan.microphones
        first = microphones[0] if microphones else self.stated.find("M")
        if first < 0 or not self._examined_at:
            return []
        moves_db = [now - usual for now, usual in zip(levels_db, beliefs.levels.mean.tolist(), strict=True)]
        jumped = [
            channel
            for channel, relation in enumerate(beliefs.relations[first].tolist())
            if abs(moves_db[channel] - moves_db[first]) > _JUMP_DB and (relation in TOGETHER or channel in microphones)
        ]
        return [*jumped, first] if jumped else []

    def _listen_to_left_out(self, latest: Floats) -> bool:
        """Returns whether there is speech in a channel that is left out only for want of it."""
        has_speech = False
        for channel, role in enumerate(self.findings.roles):
            if self._lacks_only_speech(channel, role):
                self._unweighed_speech[channel] += self._speech_in(channel, latest)
                has_speech |= bool(self._unweighed_speech[channel] > _LEAST_SPEECH)
        return has_speech

    def _lacks_only_speech(self, channel: int, role: Role) -> bool:
        plan = self.findings.plan
        may_be_remote = self.stated[channel] != "R" and len(plan.microphones) < roles.SURELY_A_DEVICE
        return not plan.weights[channel] and (role is Role.SPEECHLESS or (role is Role.REFERENCE and may_be_remote))

    def _weigh(self, window: Floats, jumped: list[int], hears_echo: bool, ballots: int) -> None:
        beliefs = self._beliefs
        elapsed = beliefs.clock - self._examined_at
        self._examined_at = beliefs.clock
        found = evidence.examine(window, self._rate, beliefs.noise_db, self._seeks_crosstalk)
        self._time_twins(found, min(elapsed, _MOST_TWIN_EVIDENCE * ballots))
        can_miss_echo = not hears_echo and window.shape[1] >= round(WINDOW * self._rate)
        is_in_doubt = beliefs.weigh(found, can_miss_echo, jumped, ballots)
        if found.levels.is_active.any():
            self._eventful += min(elapsed, WINDOW)
        self.has_heard_sound |= not beliefs.is_silent.all()
        self._credit_speech(window, found)
        if is_in_doubt or (beliefs.speaks & ~beliefs.surely_speaks).any():
            self._doubted_at = beliefs.clock
        self._assign_roles()

    def _time_twins(self, found: Evidence, seconds: Seconds) -> None:
        """Count the `seconds` for or against each stated reference's being one more microphone.

        An echo can be as prompt and as flat, but it fills its reference's gaps. Steady noise has none, so it counts
        only beside an array, where a flat loudspeaker is less likely than a wrong letter.
        """
        levels = found.levels
        gaps_db = levels.mean - levels.log_mean
        for channel, letter in enumerate(self.stated):
            if letter == "R" and (levels.is_active[channel] or self.stated.count("M") > 1):
                is_as_loud = np.abs(levels.mean - levels.mean[channel]) < _AS_LOUD_DB
                has_its_gaps = gaps_db > gaps_db[channel] - _SAME_GAPS_DB
                is_twin = ((found.relations[channel] == Relation.ARRAY) & is_as_loud & has_its_gaps).any()
                self._beliefs.note_twin(channel, seconds if is_twin else -seconds)
                if is_twin != self._beliefs.is_twin[channel]:
                    self._doubted_at = self._beliefs.clock

    def _credit_speech(self, window: Floats, found: Evidence) -> None:
        """A channel that still has half of the most credit is spared the VAD."""
        beliefs = self._beliefs
        for channel in self._in_question():
            is_own = self._would_be_own(channel, found)
            until = beliefs.own_speech_until if is_own else beliefs.speaks_until
            if until[channel] < beliefs.clock + MOST_CREDIT / 2:
                seconds = self._unweighed_speech[channel] + self._speech_in(channel, window)
                if seconds > _LEAST_SPEECH:
                    beliefs.note_speech(channel, seconds, is_own)
        self._unweighed_speech[:] = 0

    def _assign_roles(self) -> None:
        beliefs = self._beliefs
        findings = roles.assign(beliefs, self.stated, self.trusts_references, self.findings)
        if layout_of(findings.roles) != layout_of(self.findings.roles):
            self._changed_at = beliefs.clock
            self._doubted_at = beliefs.clock
        self.findings = findings
        for channel, role in enumerate(findings.roles):
            if role in _IDLE:  # Any sound over this window's must wake it, however loud it once was.
                self._loudest_db[channel] = max(float(beliefs.levels.peak[channel]), SILENT_DB)

    def _in_question(self) -> list[int]:
        """The channels whose speech could change the plan: the first of each group, if there are several groups."""
        channels = []
        for n, (letter, role) in enumerate(zip(self.stated, self.findings.roles, strict=True)):
            is_as_stated = letter in "NRT" and role.letter == letter
            if not is_as_stated and role is not Role.CLIPPED:
                channels.append(n)
        relations = self._beliefs.relations.tolist()
        firsts = [b for b in channels if not any(relations[a][b] in TOGETHER for a in channels if a < b)]
        return [n for n in firsts if not self._beliefs.is_silent[n]] if len(firsts) > 1 else []

    def _would_be_own(self, channel: int, found: Evidence) -> bool:
        """Whether this window's sound is in no other group as well. An array hears everyone well enough."""
        microphones = self.findings.plan.microphones
        events_db = found.levels.events
        for other in np.flatnonzero(is_linked(found.relations[channel])):
            if self._beliefs.relations[channel, other] in TOGETHER or self.stated[other] == "N":
                continue
            is_in_array = other in microphones and len(microphones) >= roles.SURELY_A_DEVICE
            is_later = found.relations[channel, other] == Relation.FOLLOWS
            is_louder = found.levels.is_active[channel] and events_db[channel] > events_db[other] + _OWN_VOICE_DB
            if is_in_array or is_later or not is_louder:
                return False
        return True

    def _speech_in(self, channel: int, window: Floats) -> Seconds:
        """The speech in the part of the window that the channel's VAD has not heard yet."""
        if channel not in self._vads:
            self._vads[channel] = MonoProcessor(self._vad_config, self._model, allocate(Learned))
        unheard = round((self._beliefs.clock - self._vad_heard_until[channel]) * self._rate)
        self._vad_heard_until[channel] = self._beliefs.clock
        samples = np.ascontiguousarray(window[channel, max(window.shape[1] - unheard, 0) :])
        _, stats, _, _ = self._vads[channel].push(samples)
        _, speech, _, _ = stats
        return FRAME_SHIFT * int(np.count_nonzero(speech > _SURELY_SPEECH))
