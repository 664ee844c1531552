"""Decide when to examine the channels and whom to ask for speech, so that a survey that has settled costs little."""

from collections.abc import Callable

import numpy as np

from evenvoice.config import Config
from evenvoice.engine.compiled.records import Floats, allocate
from evenvoice.engine.front.survey import evidence, roles
from evenvoice.engine.front.survey.beliefs import MOST_CREDIT, TOGETHER, Beliefs, is_linked
from evenvoice.engine.front.survey.evidence import ACTIVE_DB, SILENT_DB, WINDOW, Evidence, Relation, decibels, variances
from evenvoice.engine.front.survey.findings import Role, layout_of
from evenvoice.engine.learned import Learned
from evenvoice.engine.model.file import Model
from evenvoice.engine.mono import MonoProcessor
from evenvoice.presets import FRAME_SHIFT, PRESETS, Seconds

GLANCE: Seconds = 0.192  # Between two looks at the levels alone.
FIRST_GLANCE: Seconds = 0.028  # Before any output, so that a dead or inverted channel costs no sound.
_SHORTEST: Seconds = 0.016
_LONGEST_REST: Seconds = 4  # Between two windows, once they keep agreeing.
_WARY_REST: Seconds = 0.5  # The same while a channel with speech is left out, since someone new may speak there.
_SETTLED: Seconds = 1  # For which the findings must stand before they are told,
_ENOUGH: Seconds = 3  # and the sound that they must rest on before a recording's survey is cut short.
_WAKING_DB = 6.0  # A channel that is this much louder than it has been has something new.
_LOUDEST_FALL_DB = 0.1  # In a second.
_JUMP_DB = 10.0  # By which one microphone's level must move against the others' to be examined at once.
_LOUDER_DB = 6.0  # A voice is a channel's own if it is this much louder there than in another that has it too.
_AS_LOUD_DB = 5.0  # As one array's microphones are.
_SAME_GAPS_DB = 0.25  # Between two channels' means over their mean levels. An echo differs from its source by more.
_FRESH_BALLOTS = 3  # A recording's windows do not overlap, so each counts as this many of a stream's.
_SURELY_SPEECH = 0.85  # A probability that speech nearly always reaches, and music seldom.
_LEAST_SPEECH: Seconds = 0.05  # In a window.
_IDLE = (Role.SILENT, Role.SPEECHLESS)

Recent = Callable[[int], Floats]
"""Gives the latest samples of every channel, up to that many, as (channels, samples) on the int16 scale."""


class Survey:
    """Call `glance` every `GLANCE` seconds, or `examine` with each window of a recording."""

    def __init__(self, stated: str, config: Config, model: Model) -> None:
        self.stated = stated
        self.trusts_references = False
        self._model = model
        self._plain = Config(preset=PRESETS[config.preset].model, warp="none")  # type: ignore[arg-type]
        self._rate = config.output_rate
        self._beliefs = Beliefs(len(stated))
        self.findings = roles.assign(self._beliefs, stated, False, None)
        self._detectors: dict[int, MonoProcessor] = {}
        self._asked_at = np.zeros(len(stated))  # When each channel's detector last heard it.
        self._unweighed = np.zeros(len(stated))  # Seconds of speech that were found since the last window.
        self._loudest_db = [-np.inf] * len(stated)
        self._examined_at: Seconds = 0
        self._jumped_at: Seconds = -WINDOW
        self._doubted_at: Seconds = 0
        self._changed_at: Seconds = 0
        self.has_heard_sound = False
        self._heard: Seconds = 0  # Of windows with some event in them.

    @property
    def is_settled(self) -> bool:
        return self._heard > 0 and self._beliefs.clock >= self._changed_at + _SETTLED

    @property
    def has_heard_speech(self) -> bool:
        return bool(self._beliefs.surely_speaks.any())

    @property
    def is_active(self) -> Floats:
        """For each channel, whether the latest window held more than steady noise."""
        return self._beliefs.levels.range > ACTIVE_DB

    @property
    def signs(self) -> Floats:
        """For each pair of channels, -1 if they are in opposite phase."""
        return self._beliefs.signs

    @property
    def has_heard_enough(self) -> bool:
        """A channel that has not yet spoken is waited for."""
        is_open = any(role in _IDLE for role in self.findings.roles)
        return self._heard >= _ENOUGH and self._doubted_at < self._beliefs.clock and not is_open

    def glance(self, recent: Recent, seconds: Seconds, hears_echo: bool) -> None:
        """Examine the latest window if its turn has come, or if the levels or a left-out channel show something new.

        It is that many `seconds` since the last glance. A canceller that `hears_echo` is believed, since it follows a
        moving lag that would smear a window's peak.
        """
        beliefs = self._beliefs
        beliefs.clock += seconds
        latest = recent(round(seconds * self._rate))
        levels_db = decibels(variances(latest)).tolist()
        woken = self._woken(levels_db)
        is_new = bool(woken)
        jumped = self._jumped(levels_db)
        for channel, role in enumerate(self.findings.roles):
            if self._may_begin_to_speak(channel, role):
                self._unweighed[channel] += self._speech_in(channel, latest)
                is_new |= bool(self._unweighed[channel] > _LEAST_SPEECH)
        if jumped or any(self.findings.roles[channel] in _IDLE for channel in woken):
            self._jumped_at = beliefs.clock - seconds
        if is_new or jumped:
            self._doubted_at = beliefs.clock
        longest_rest = _WARY_REST if Role.DUPLICATE in self.findings.roles else _LONGEST_REST
        rest = min(self._examined_at - self._doubted_at, longest_rest)
        if beliefs.clock >= self._examined_at + rest:
            window = recent(round(min(beliefs.clock - self._jumped_at, WINDOW) * self._rate))
            self._weigh(window, jumped, hears_echo, 1)

    def examine(self, window: Floats, seconds: Seconds) -> None:
        """Take the `window` that ends `seconds` after the last one."""
        self._beliefs.clock += seconds
        if window.shape[1] >= _SHORTEST * self._rate:
            self._weigh(window, [], False, _FRESH_BALLOTS)
            self._woken(self._beliefs.levels.peak.tolist())

    def _may_begin_to_speak(self, channel: int, role: Role) -> bool:
        """Whether it is left out only for want of speech."""
        plan = self.findings.plan
        may_be_remote = self.stated[channel] != "R" and len(plan.microphones) < roles.SURELY_A_DEVICE
        return not plan.weights[channel] and (role is Role.SPEECHLESS or (role is Role.REFERENCE and may_be_remote))

    def _woken(self, levels_db: list[float]) -> list[int]:
        """Channels besides the microphones that are louder than they have been of late."""
        plan, woken = self.findings.plan, []
        for channel, level_db in enumerate(levels_db):
            if channel not in plan.microphones and level_db > self._loudest_db[channel] + _WAKING_DB:
                woken.append(channel)
            self._loudest_db[channel] = max(self._loudest_db[channel] - _LOUDEST_FALL_DB * GLANCE, level_db)
        return woken

    def _jumped(self, levels_db: list[float]) -> list[int]:
        """The first microphone and those channels whose level has moved against it, though they were together."""
        beliefs, microphones = self._beliefs, self.findings.plan.microphones
        first = microphones[0] if microphones else self.stated.find("M")
        if first < 0 or not self._examined_at:
            return []
        moves_db = [now - usual for now, usual in zip(levels_db, beliefs.levels.mean.tolist(), strict=True)]
        jumped = [
            channel
            for channel, relation in enumerate(beliefs.relations[first].tolist())
            if abs(moves_db[channel] - moves_db[first]) > _JUMP_DB and (relation in TOGETHER or channel in microphones)
        ]
        return [first, *jumped] if jumped else []

    def _weigh(self, window: Floats, jumped: list[int], hears_echo: bool, ballots: int) -> None:
        beliefs = self._beliefs
        found = evidence.examine(window, self._rate, beliefs.noise_db)
        self._time_twins(found, ballots)
        can_miss_echo = not hears_echo and window.shape[1] >= round(WINDOW * self._rate)
        if beliefs.weigh(found, can_miss_echo, jumped, ballots):
            self._doubted_at = beliefs.clock
        if (found.levels.range > ACTIVE_DB).any():
            self._heard += min(beliefs.clock - self._examined_at, WINDOW)
        self.has_heard_sound |= not beliefs.is_silent.all()
        self._examined_at = beliefs.clock
        for channel in self._in_question():
            is_own = self._would_be_own(channel, found)
            until = beliefs.own_speech_until if is_own else beliefs.speaks_until
            if until[channel] < beliefs.clock + MOST_CREDIT / 2:
                seconds = self._unweighed[channel] + self._speech_in(channel, window)
                beliefs.note_speech(channel, seconds * (seconds > _LEAST_SPEECH), is_own)
        self._unweighed[:] = 0
        if (beliefs.speaks & ~beliefs.surely_speaks).any():
            self._doubted_at = beliefs.clock
        findings = roles.assign(beliefs, self.stated, self.trusts_references, self.findings)
        if layout_of(findings.roles) != layout_of(self.findings.roles):
            self._changed_at = self._doubted_at = beliefs.clock
        self.findings = findings
        for channel, role in enumerate(findings.roles):
            if role in _IDLE:
                self._loudest_db[channel] = max(float(found.levels.peak[channel]), SILENT_DB)

    def _time_twins(self, found: Evidence, ballots: int) -> None:
        """Time for how long each stated reference has sounded like one more microphone.

        An echo can be as prompt and as flat, but it fills its reference's gaps. Steady noise has none, so it counts
        only beside an array, where a flat loudspeaker is less likely than a wrong letter.
        """
        levels, seconds = found.levels, min(self._beliefs.clock - self._examined_at, 2 * GLANCE * ballots)
        gaps_db = levels.mean - levels.log_mean
        for channel in (n for n, letter in enumerate(self.stated) if letter == "R"):
            if levels.range[channel] > ACTIVE_DB or self.stated.count("M") > 1:
                is_as_loud = np.abs(levels.mean - levels.mean[channel]) < _AS_LOUD_DB
                has_its_gaps = gaps_db > gaps_db[channel] - _SAME_GAPS_DB
                is_twin = ((found.relations[channel] == Relation.ARRAY) & is_as_loud & has_its_gaps).any()
                self._beliefs.note_twin(channel, seconds if is_twin else -seconds)
                if is_twin != self._beliefs.is_twin[channel]:
                    self._doubted_at = self._beliefs.clock

    def _in_question(self) -> list[int]:
        """The first channel of each group, if there is any choice to make between groups."""
        beliefs, found = self._beliefs, self.findings.roles
        is_open = [
            letter not in "NRT" or role.letter != letter for letter, role in zip(self.stated, found, strict=True)
        ]
        channels = [n for n in range(len(found)) if is_open[n] and found[n] is not Role.CLIPPED]
        relations = beliefs.relations.tolist()
        firsts = [b for b in channels if not any(relations[a][b] in TOGETHER for a in channels if a < b)]
        return [n for n in firsts if not beliefs.is_silent[n]] if len(firsts) > 1 else []

    def _would_be_own(self, channel: int, found: Evidence) -> bool:
        """Whether this window's sound is in no other channel as well. An array hears everyone well enough."""
        microphones, rise_db = self.findings.plan.microphones, found.levels.rise
        for other in np.flatnonzero(is_linked(found.relations[channel])):
            if self._beliefs.relations[channel, other] in TOGETHER or self.stated[other] == "N":
                continue
            is_in_array = other in microphones and len(microphones) >= roles.SURELY_A_DEVICE
            is_later = found.relations[channel, other] == Relation.FOLLOWS
            is_louder = found.levels.range[channel] > ACTIVE_DB and rise_db[channel] > rise_db[other] + _LOUDER_DB
            if is_in_array or is_later or not is_louder:
                return False
        return True

    def _speech_in(self, channel: int, window: Floats) -> Seconds:
        """In the part of the window that the channel's detector has not heard yet."""
        if channel not in self._detectors:
            self._detectors[channel] = MonoProcessor(self._plain, self._model, allocate(Learned))
        new = round((self._beliefs.clock - self._asked_at[channel]) * self._rate)
        self._asked_at[channel] = self._beliefs.clock
        samples = np.ascontiguousarray(window[channel, max(window.shape[1] - new, 0) :])
        _, (_, speech, _, _), _, _ = self._detectors[channel].push(samples)
        return FRAME_SHIFT * int(np.count_nonzero(speech > _SURELY_SPEECH))
