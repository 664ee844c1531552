"""Give each channel its role, from the beliefs and from what the user has stated.

Channels that have a sound together form a group. One group may be the device, whose echo is cancelled and whose
microphones are steered. Any other is added to the output, unless it would bring noise and no voice of its own.
"""

from collections.abc import Sequence

import numpy as np

from evenvoice.config import MOST_MICROPHONES, MOST_REFERENCES, UNSTATED
from evenvoice.engine.front.survey.beliefs import TOGETHER, Beliefs
from evenvoice.engine.front.survey.evidence import ACROSS_A_ROOM, Relation
from evenvoice.engine.front.survey.findings import Findings, Plan, Role
from evenvoice.presets import Seconds

Group = tuple[int, ...]

SURELY_A_DEVICE = 3  # Microphones.
_ON_THE_DEVICE: Seconds = 0.0015  # A sound that reaches every microphone this soon is the device's own.
_UNEVEN_DB = 15.0  # Two microphones whose ranges differ by this much are no array, whatever was stated.
_PROCESSED_DB = 8.0  # By which a processed channel's SNR exceeds that of the two microphones before it.
_HARMLESS_DB = 28.0  # Noise this far under the peaks of the speech costs a recognizer nothing.
_QUIETER_DB = 6.0  # Nor does noise this far under the talker's own,
_AS_NOISY_DB = 3.0  # or up to this far over it, in a channel that has their speech too.
_LOUD_DB = -36.0  # dBFS. Before anyone has spoken, a channel this loud is taken for junk,
_ALIVE_DB = -78.0  # if there is a quieter one that is at least this loud, as a live microphone is.
_HYSTERESIS_DB = 3.0
_PAUSING_DB = 25.0  # A reference whose median is this far under its peak is not continuous music.


def assign(beliefs: Beliefs, stated: str, trusted: bool, before: Findings | None) -> Findings:
    """The stated references are `trusted` if they come from the loudspeaker's own queue."""
    return _Assignment(beliefs, stated, trusted, before).findings()


class _Assignment:
    def __init__(self, beliefs: Beliefs, stated: str, trusted: bool, before: Findings | None) -> None:
        self._beliefs = beliefs
        self._before = before
        self._relations: list[list[int]] = beliefs.relations.tolist()
        self._stated = list(stated)
        self._roles = [Role.SPARE] * len(stated)
        self._weights = np.zeros(len(stated))
        self._kept_references: list[int] = []
        self._heed_statement(trusted)

    def findings(self) -> Findings:
        groups = self._groups()
        device = self._device(groups)
        references = self._references(device, groups)
        others = [group for group in groups if group != device and self._roles[group[0]] is Role.SPARE]
        sources = self._sources(device, others, bool(references))
        if device not in sources:
            device = ()
        tracks = [group for group in sources if group != device]
        if references:  # Another microphone in the room hears the echo too.
            beside = [group for group in tracks if self._is(group, device, Relation.UNLIKE, Relation.SPACED)]
            tracks = [group for group in tracks if group not in beside]
            device = sum(beside, device)
        microphones = self._distinct(device)[:MOST_MICROPHONES]
        for channel in microphones:
            self._roles[channel] = Role.MICROPHONE
        tracks += [(n,) for n in self._kept_references + self._with_letter("T")]
        gain, voiced = self._mix(tracks, bool(microphones))
        plan = Plan(microphones, references, gain * bool(microphones), tuple(self._weights.tolist()))
        return Findings(tuple(self._roles), plan, tuple(voiced), () if microphones else self._with_crosstalk(voiced))

    def _with_crosstalk(self, tracks: list[Group]) -> Group:
        firsts = [group[0] for group in tracks]
        is_shared = self._beliefs.has_crosstalk
        return tuple(a for a in firsts if any(is_shared[a, b] for b in firsts if b != a))[:MOST_MICROPHONES]

    def _with_letter(self, letters: str) -> list[int]:
        return [n for n, letter in enumerate(self._stated) if letter in letters]

    def _is(self, first: Sequence[int], second: Sequence[int], *relations: Relation) -> bool:
        return any(self._relations[a][b] in relations for a in first for b in second)

    def _is_surely(self, channel: int, others: Sequence[int], *relations: Relation) -> bool:
        return any(self._beliefs.is_surely(channel, n, *relations) for n in others)

    def _heed_statement(self, trusted: bool) -> None:
        """Take back the letters that the audio plainly contradicts, and believe the rest."""
        microphones, unused = self._with_letter("M"), self._with_letter("N")
        is_shifted = False  # As when a driver starts its frame some channels off.
        for n in [] if trusted else self._with_letter("R"):
            talkers = [other for other in microphones if self._beliefs.has_been_nearer[n, other]]
            if self._beliefs.is_twin[n] and self._is([n], microphones + unused, Relation.ARRAY):
                self._stated[n] = UNSTATED
                is_shifted = True
            elif self._is_surely(n, talkers, Relation.SPACED) or (talkers and self._was_overruled(n, talkers)):
                self._stated[n] = UNSTATED
            elif self._is_surely(n, microphones, Relation.COPY, Relation.PANNED):
                self._stated[n] = "N"
                self._roles[n] = Role.COPY
        for a in microphones:
            for b in microphones:
                if a != b and not self._are_plainly_no_array(a, b):
                    self._relations[a][b] = Relation.ARRAY
            is_shifted |= self._is([a], microphones, Relation.LEADS)
        if is_shifted:
            named = self._with_letter("MR" + UNSTATED)
            for n in [] if trusted else self._with_letter("R"):
                self._stated[n] = UNSTATED
            for n in unused:
                if self._is_surely(n, named, Relation.ARRAY, Relation.LEADS):
                    self._stated[n] = UNSTATED

    def _was_overruled(self, reference: int, microphones: Sequence[int]) -> bool:
        """And nothing has since shown it to be a loudspeaker's after all."""
        was_track = self._before is not None and self._before.roles[reference] is not Role.REFERENCE
        return was_track and not self._is([reference], microphones, Relation.LEADS)

    def _are_plainly_no_array(self, a: int, b: int) -> bool:
        beliefs, against = self._beliefs, [Relation.COPY, Relation.SPACED, Relation.APART]
        if abs(beliefs.range_db[a] - beliefs.range_db[b]) > _UNEVEN_DB:
            against += [Relation.UNLIKE, Relation.LEADS, Relation.FOLLOWS]
        elif abs(beliefs.lags[a, b]) > ACROSS_A_ROOM:
            against += [Relation.LEADS, Relation.FOLLOWS]
        return beliefs.is_surely(a, b, *against)

    def _groups(self) -> list[Group]:
        channels, groups = self._with_letter("M" + UNSTATED), list[Group]()
        clipped = [n for n in channels if self._beliefs.clipped_until[n] > self._beliefs.clock]
        for n in channels:
            if n in clipped and len(clipped) < len(channels):
                self._roles[n] = Role.CLIPPED
                continue
            joined = [group for group in groups if self._is([n], group, *TOGETHER)]
            groups = [group for group in groups if group not in joined]
            groups.append(tuple(sorted(sum(joined, (n,)))))
        return sorted(groups)

    def _distinct(self, group: Group) -> Group:
        for at, n in enumerate(group):
            if self._is([n], group[:at], Relation.COPY):
                self._roles[n] = Role.COPY
        return tuple(n for n in group if self._roles[n] is not Role.COPY)

    def _array_size(self, group: Group) -> int:
        """0 unless it is an array."""
        distinct = [n for at, n in enumerate(group) if not self._is([n], group[:at], Relation.COPY)]
        return len(distinct) * self._is(distinct, distinct, Relation.ARRAY)

    def _is_processed(self, group: Group, source: Group) -> bool:
        size, beliefs = self._array_size(source), self._beliefs
        if not size or not self._is(group, source, Relation.FOLLOWS, Relation.UNLIKE):
            return False
        snr_db = beliefs.speech_db - beliefs.noise_db
        is_cleaner = snr_db[group[0]] > snr_db[source[0]] + _PROCESSED_DB
        return size >= SURELY_A_DEVICE or bool(is_cleaner and beliefs.speaks[source[0]] and len(group) == 1)

    def _device(self, groups: list[Group]) -> Group:
        """The group that is an array or that hears a reference. It is empty if none is either."""
        has_stated_reference = bool(self._with_letter("RT"))

        def hears_reference(group: Group) -> bool:
            sources = [other for other in groups if self._is(other, group, Relation.LEADS)]
            if any(self._is_processed(group, source) for source in sources):
                return False
            return bool(sources) or self._is(self._with_letter("RT"), group, Relation.LEADS)

        def merit(group: Group) -> tuple[bool, bool, int, bool, float]:
            size, first = self._array_size(group), group[0]
            is_alive = not self._beliefs.is_silent[first]
            return size >= SURELY_A_DEVICE, hears_reference(group), size, is_alive, self._beliefs.speaks[first]

        best = max(groups, key=merit, default=())
        return best if best and (has_stated_reference or any(merit(best)[:3])) else ()

    def _is_played(self, channel: int, device: Group) -> bool:
        """Whether a channel that leads the device is surely no microphone near the talker."""
        lag = self._beliefs.lags[channel, list(device)].max()
        is_on_a_board = any(self._is_processed((n,), device) for n in self._with_letter("M" + UNSTATED))
        may_be_near = _ON_THE_DEVICE < lag <= ACROSS_A_ROOM
        return bool(self._beliefs.has_been_silent[channel] or is_on_a_board or not may_be_near)

    def _references(self, device: Group, groups: list[Group]) -> Group:
        """A reference's own speech is dropped only beside what is surely a device, and only if it is surely played."""
        beliefs, found = self._beliefs, self._with_letter("R")
        for n in found:
            self._roles[n] = Role.REFERENCE
        for group in groups:
            if group == device or not self._is(group, device, Relation.LEADS):
                continue
            first = group[0]
            is_dropped = self._is_played(first, device) and self._array_size(device) >= SURELY_A_DEVICE
            for n in self._distinct(group):
                self._roles[n] = Role.REMOTE if beliefs.speaks[first] and not is_dropped else Role.REFERENCE
                found.append(n)
                may_speak = beliefs.is_silent[n] or beliefs.levels.median[n] < beliefs.levels.peak[n] - _PAUSING_DB
                if self._roles[n] is Role.REMOTE or (may_speak and not is_dropped):
                    self._kept_references.append(n)
        return tuple(found + self._with_letter("T"))[: MOST_REFERENCES * bool(device)]

    def _noise_db(self, group: Group) -> float:
        beliefs, first = self._beliefs, group[0]
        return float(beliefs.floor_db[first] if beliefs.speaks[first] else beliefs.background_db[first])

    def _sources(self, device: Group, others: list[Group], has_references: bool) -> list[Group]:
        """The groups that go into the output. The rest are given their roles."""
        beliefs = self._beliefs
        groups = [device, *others] if device else others
        speaking = [each for each in groups if beliefs.surely_speaks[each[0]] and not self._is_processed(each, device)]
        main = max(speaking, key=lambda group: beliefs.speech_db[group[0]] - self._noise_db(group), default=None)
        is_device = self._array_size(device) >= SURELY_A_DEVICE and (beliefs.speaks[device[0]] or not speaking)
        is_stated = self._array_size(device) > 0 and all(self._stated[n] == "M" for n in device)
        if is_kept := has_references or is_device or is_stated:
            main = device
        sources = []
        for group in groups:
            first = group[0]
            is_heard = is_kept and self._is(group, device, Relation.UNLIKE, Relation.FOLLOWS, Relation.SPACED)
            is_elsewhere = main is not None and not is_heard and not self._is(group, main, Relation.UNLIKE)
            is_processed = self._is_processed(group, device)
            is_wanted = beliefs.has_own_speech[first] or (beliefs.speaks[first] and is_elsewhere and not is_processed)
            if is_wanted or group == main:
                sources.append(group)
            elif is_processed:
                is_cleaner = beliefs.range_db[first] > beliefs.range_db[device[0]]
                is_later = self._is(group, device, Relation.FOLLOWS)
                self._set_roles(group, Role.PROCESSED if is_cleaner or is_later else Role.DUPLICATE)
            elif is_heard or self._is_harmful(group, main, groups):
                self._set_roles(group, Role.DUPLICATE if is_heard or beliefs.speaks[first] else Role.SPEECHLESS)
            else:
                sources.append(group)
        return sources or groups

    def _is_harmful(self, group: Group, main: Group | None, groups: list[Group]) -> bool:
        beliefs, first, noise_db = self._beliefs, group[0], self._noise_db(group)
        if self._before and not (self._before.plan.weights[first] or first in self._before.plan.microphones):
            noise_db += _HYSTERESIS_DB
        if main is None:
            has_quieter = any(_ALIVE_DB < self._noise_db(other) < _LOUD_DB - _QUIETER_DB for other in groups)
            return noise_db > _LOUD_DB and has_quieter
        limit_db = self._noise_db(main) + (_AS_NOISY_DB if beliefs.speaks[first] else -_QUIETER_DB)
        if beliefs.speaks[main[0]]:
            limit_db = max(limit_db, beliefs.speech_db[main[0]] - _HARMLESS_DB)
        return noise_db > limit_db

    def _set_roles(self, group: Group, role: Role) -> None:
        for n in group:
            self._roles[n] = role

    def _mix(self, tracks: list[Group], has_device: bool) -> tuple[float, list[Group]]:
        """Set the tracks' weights and roles. Returns each source's share of the output, and the tracks with a voice.

        One that has not spoken is in the mix all the same, so that its first word is not lost.
        """
        beliefs = self._beliefs
        has_voice = beliefs.speaks | beliefs.has_spoken
        spoken = voiced = [group for group in tracks if self._stated[group[0]] == "T" or has_voice[group[0]]]
        if not voiced and not has_device:
            voiced = [group for group in tracks if not beliefs.is_silent[group[0]]]
        share = 1 / (len(voiced) + has_device or len(tracks))
        voiced = voiced or tracks[: not has_device]
        for group in tracks:
            first = group[0]
            self._weights[list(group)] = share * beliefs.signs[first, list(group)] / len(group)
            if first in self._kept_references:
                continue
            if group in voiced:
                distinct = self._distinct(group)
                is_alone = len(voiced) == len(distinct) == 1 and not has_device and self._stated[first] != "T"
                self._set_roles(distinct, Role.MICROPHONE if is_alone else Role.TRACK)
            else:
                self._set_roles(group, Role.SILENT if beliefs.is_silent[first] else Role.SPEECHLESS)
        return share, spoken or voiced[:1]
