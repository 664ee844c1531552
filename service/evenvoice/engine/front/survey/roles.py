"""Give each channel its role, from the beliefs and from what the user has stated.

Channels that have a sound together form a group, and its first channel stands for it. One group may be the device,
whose echo is cancelled and whose microphones are steered. Any other is added to the output as a track, unless it would
bring noise and no voice of its own.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from evenvoice.config import MOST_MICROPHONES, MOST_REFERENCES, UNSTATED
from evenvoice.engine.front.survey.beliefs import TOGETHER, Beliefs
from evenvoice.engine.front.survey.evidence import ACROSS_A_ROOM, Relation
from evenvoice.engine.front.survey.findings import Findings, Plan, Role
from evenvoice.presets import Seconds

Group = tuple[int, ...]

SURELY_A_DEVICE = 3  # An array of this many microphones is surely one device. Two may be a stereo recording.
_ON_THE_DEVICE: Seconds = 0.0015  # A sound that reaches every microphone this soon is the device's own.
_UNEVEN_DB = 15.0  # Two microphones whose ranges differ by this much are no array, whatever was stated.
_PROCESSED_DB = 8.0  # A processed channel's SNR is this far over that of the two microphones that it is made from.
_PAUSING_DB = 25.0  # A reference whose median is this far under its peak is not continuous music.

# A channel's noise does no harm in the mix if it meets any of these.
_HARMLESS_DB = 28.0  # It is this far under the peaks of the speech.
_QUIETER_DB = 6.0  # It is this far under the talker's own noise.
_AS_NOISY_DB = 3.0  # It is at most this far over the talker's own noise, and the channel has speech too.
_HYSTERESIS_DB = 3.0  # A channel that has been left out must be this much quieter to come back.

# Before anyone has spoken, a loud channel is taken for junk if there is a quieter one that is alive. These are in dBFS.
_LOUD_DB = -36.0
_ALIVE_DB = -78.0


def assign(beliefs: Beliefs, stated: str, trusts_references: bool, before: Findings | None) -> Findings:
    """Stated references are trusted if they come from the loudspeaker's own queue. `before` are the last findings."""
    return _Assignment(beliefs, stated, trusts_references, before).findings()


class _Merit(NamedTuple):
    """A group's claims to be the device, with the strongest first."""

    is_surely_a_device: bool
    hears_reference: bool
    array_size: int
    is_alive: bool
    speaks: bool


class _Assignment:
    def __init__(self, beliefs: Beliefs, stated: str, trusts_references: bool, before: Findings | None) -> None:
        self._beliefs = beliefs
        self._trusts_references = trusts_references
        self._before = before
        # The statement and the relations are both copied, since each may overrule the other.
        self._stated = list(stated)
        self._relations: list[list[int]] = beliefs.relations.tolist()
        self._roles = [Role.SPARE] * len(stated)
        self._weights = np.zeros(len(stated))
        self._kept_references: list[int] = []  # These are cancelled, and also mixed in, since they may be a far end.

    def findings(self) -> Findings:
        self._heed_statement()
        groups = self._groups()
        device = self._device(groups)
        references = self._references(device, groups)
        others = [group for group in groups if group != device and self._roles[group[0]] is Role.SPARE]
        heard = self._groups_to_hear(device, others, bool(references))
        if device not in heard:
            device = ()
        tracks = [group for group in heard if group != device]
        if references:  # Another microphone in the room hears the echo too, so it joins the device.
            beside = [group for group in tracks if self._any(group, device, Relation.UNLIKE, Relation.SPACED)]
            tracks = [group for group in tracks if group not in beside]
            device = sum(beside, device)
        microphones = self._mark_copies(device)[:MOST_MICROPHONES]
        self._set_roles(microphones, Role.MICROPHONE)
        tracks += [(n,) for n in self._kept_references + self._with_letter("T")]
        share, voiced = self._mix(tracks, bool(microphones))
        plan = Plan(microphones, references, share if microphones else 0.0, tuple(self._weights.tolist()))
        crosstalk = () if microphones else self._with_crosstalk(voiced)
        return Findings(tuple(self._roles), plan, tuple(voiced), crosstalk)

    def _with_letter(self, letters: str) -> list[int]:
        return [n for n, letter in enumerate(self._stated) if letter in letters]

    def _any(self, first: Sequence[int], second: Sequence[int], *relations: Relation) -> bool:
        """Whether any of the `first` channels has one of the `relations` to any of the `second`."""
        return any(self._relations[a][b] in relations for a in first for b in second)

    def _is_surely(self, channel: int, others: Sequence[int], *relations: Relation) -> bool:
        return any(self._beliefs.is_surely(channel, n, *relations) for n in others)

    def _set_roles(self, channels: Sequence[int], role: Role) -> None:
        for n in channels:
            self._roles[n] = role

    def _heed_statement(self) -> None:
        """Take back the letters that the audio plainly contradicts, and believe the rest."""
        microphones = self._with_letter("M")
        unused = self._with_letter("N")
        has_twin = False
        for n in self._doubtable_references():
            if self._beliefs.is_twin[n] and self._any([n], microphones + unused, Relation.ARRAY):
                self._stated[n] = UNSTATED
                has_twin = True
            elif self._is_a_talkers_microphone(n, microphones):
                self._stated[n] = UNSTATED
            elif self._is_surely(n, microphones, Relation.COPY, Relation.PANNED):
                self._stated[n] = "N"
                self._roles[n] = Role.COPY
        for a in microphones:
            for b in microphones:
                if a != b and not self._are_plainly_no_array(a, b):
                    self._relations[a][b] = Relation.ARRAY
        if has_twin or self._any(microphones, microphones, Relation.LEADS):
            self._doubt_shifted_letters(unused)

    def _doubtable_references(self) -> list[int]:
        return [] if self._trusts_references else self._with_letter("R")

    def _doubt_shifted_letters(self, unused: list[int]) -> None:
        """A microphone and a reference are out of place, as when a driver starts its frame some channels off."""
        used = self._with_letter("MR" + UNSTATED)
        for n in self._doubtable_references():
            self._stated[n] = UNSTATED
        for n in unused:
            if self._is_surely(n, used, Relation.ARRAY, Relation.LEADS):
                self._stated[n] = UNSTATED

    def _is_a_talkers_microphone(self, reference: int, microphones: list[int]) -> bool:
        """Once a stated reference has been found to be one, it stays one until it leads as a loudspeaker's would."""
        further = [n for n in microphones if self._beliefs.has_been_nearer[reference, n]]
        if not further:
            return False
        if self._is_surely(reference, further, Relation.SPACED):
            return True
        was_overruled = self._before is not None and self._before.roles[reference] is not Role.REFERENCE
        return was_overruled and not self._any([reference], further, Relation.LEADS)

    def _are_plainly_no_array(self, a: int, b: int) -> bool:
        beliefs = self._beliefs
        against = [Relation.COPY, Relation.SPACED, Relation.APART]
        if abs(beliefs.range_db[a] - beliefs.range_db[b]) > _UNEVEN_DB:
            against += [Relation.UNLIKE, Relation.LEADS, Relation.FOLLOWS]
        elif abs(beliefs.lags[a, b]) > ACROSS_A_ROOM:
            against += [Relation.LEADS, Relation.FOLLOWS]
        return beliefs.is_surely(a, b, *against)

    def _groups(self) -> list[Group]:
        """Group the channels that may be microphones. Clipped ones are left out, unless there are no others."""
        channels = self._with_letter("M" + UNSTATED)
        clipped = [n for n in channels if self._beliefs.clipped_until[n] > self._beliefs.clock]
        if len(clipped) < len(channels):
            self._set_roles(clipped, Role.CLIPPED)
            channels = [n for n in channels if n not in clipped]
        groups: list[Group] = []
        for n in channels:
            joined = [group for group in groups if self._any([n], group, *TOGETHER)]
            groups = [group for group in groups if group not in joined]
            groups.append(tuple(sorted(sum(joined, (n,)))))
        return sorted(groups)

    def _without_copies(self, group: Group) -> Group:
        return tuple(n for at, n in enumerate(group) if not self._any([n], group[:at], Relation.COPY))

    def _mark_copies(self, group: Group) -> Group:
        """Give a group's copies their role, and return its other channels."""
        distinct = self._without_copies(group)
        self._set_roles([n for n in group if n not in distinct], Role.COPY)
        return distinct

    def _array_size(self, group: Group) -> int:
        """The number of a group's microphones, or 0 if it is no array."""
        distinct = self._without_copies(group)
        return len(distinct) if self._any(distinct, distinct, Relation.ARRAY) else 0

    def _is_processed(self, group: Group, array: Group) -> bool:
        """Whether the group is what a board has made of the `array`. Beside two microphones it must also be cleaner."""
        size = self._array_size(array)
        if not size or not self._any(group, array, Relation.FOLLOWS, Relation.UNLIKE):
            return False
        if size >= SURELY_A_DEVICE:
            return True
        snr_db = self._beliefs.speech_db - self._beliefs.noise_db
        is_cleaner = snr_db[group[0]] > snr_db[array[0]] + _PROCESSED_DB
        return bool(is_cleaner and self._beliefs.speaks[array[0]] and len(group) == 1)

    def _device(self, groups: list[Group]) -> Group:
        """The group that is an array or that hears a reference. It is empty if none is either."""
        if not groups:
            return ()
        merits = [self._merit(group, groups) for group in groups]
        best = max(merits)
        if best.array_size or best.hears_reference or self._with_letter("RT"):
            return groups[merits.index(best)]
        return ()

    def _merit(self, group: Group, groups: list[Group]) -> _Merit:
        size = self._array_size(group)
        is_alive = not self._beliefs.is_silent[group[0]]
        speaks = bool(self._beliefs.speaks[group[0]])
        return _Merit(size >= SURELY_A_DEVICE, self._hears_reference(group, groups), size, is_alive, speaks)

    def _hears_reference(self, group: Group, groups: list[Group]) -> bool:
        leaders = [other for other in groups if self._any(other, group, Relation.LEADS)]
        if any(self._is_processed(group, leader) for leader in leaders):
            return False
        return bool(leaders) or self._any(self._with_letter("RT"), group, Relation.LEADS)

    def _is_played(self, channel: int, device: Group) -> bool:
        """Whether a channel that leads the device is surely a loudspeaker's, and no microphone near the talker."""
        lag = self._beliefs.lags[channel, list(device)].max()
        may_be_near = _ON_THE_DEVICE < lag <= ACROSS_A_ROOM
        is_on_a_board = any(self._is_processed((n,), device) for n in self._with_letter("M" + UNSTATED))
        return bool(self._beliefs.has_been_silent[channel] or is_on_a_board or not may_be_near)

    def _references(self, device: Group, groups: list[Group]) -> Group:
        """The channels whose echo is cancelled. Those that are found, and not stated, may also be kept as tracks.

        Their own speech is dropped only beside what is surely a device, and only if they are surely played.
        """
        beliefs = self._beliefs
        found = self._with_letter("R")
        self._set_roles(found, Role.REFERENCE)
        if not device:
            return ()
        for group in groups:
            if group == device or not self._any(group, device, Relation.LEADS):
                continue
            is_dropped = self._is_played(group[0], device) and self._array_size(device) >= SURELY_A_DEVICE
            is_remote = beliefs.speaks[group[0]] and not is_dropped
            for n in self._mark_copies(group):
                found.append(n)
                self._roles[n] = Role.REMOTE if is_remote else Role.REFERENCE
                may_speak = beliefs.is_silent[n] or beliefs.levels.median[n] < beliefs.levels.peak[n] - _PAUSING_DB
                if is_remote or (may_speak and not is_dropped):
                    self._kept_references.append(n)
        return tuple(found + self._with_letter("T"))[:MOST_REFERENCES]

    def _noise_db(self, group: Group) -> float:
        beliefs = self._beliefs
        first = group[0]
        return float(beliefs.speech_floor_db[first] if beliefs.speaks[first] else beliefs.background_db[first])

    def _snr_db(self, group: Group) -> float:
        return float(self._beliefs.speech_db[group[0]] - self._noise_db(group))

    def _groups_to_hear(self, device: Group, others: list[Group], has_references: bool) -> list[Group]:
        """The groups that go into the output. The rest are given their roles.

        Each is judged beside a main group: the device if that is surely wanted, or else the one with the best speech.
        """
        beliefs = self._beliefs
        groups = [device, *others] if device else others
        speaking = [each for each in groups if beliefs.surely_speaks[each[0]] and not self._is_processed(each, device)]
        keeps_device = has_references or self._is_wanted_array(device, bool(speaking))
        main = device if keeps_device else max(speaking, key=self._snr_db, default=None)
        heard = []
        for group in groups:
            first = group[0]
            is_in_device = keeps_device and self._any(group, device, Relation.UNLIKE, Relation.FOLLOWS, Relation.SPACED)
            is_elsewhere = main is not None and not is_in_device and not self._any(group, main, Relation.UNLIKE)
            is_processed = self._is_processed(group, device)
            is_wanted = beliefs.has_own_speech[first] or (beliefs.speaks[first] and is_elsewhere and not is_processed)
            if is_wanted or group == main:
                heard.append(group)
            elif is_processed:
                is_cleaner = beliefs.range_db[first] > beliefs.range_db[device[0]]
                is_later = self._any(group, device, Relation.FOLLOWS)
                self._set_roles(group, Role.PROCESSED if is_cleaner or is_later else Role.DUPLICATE)
            elif is_in_device:  # The device has this group's sound already.
                self._set_roles(group, Role.DUPLICATE)
            elif self._is_harmful(group, main, groups):
                self._set_roles(group, Role.DUPLICATE if beliefs.speaks[first] else Role.SPEECHLESS)
            else:
                heard.append(group)
        return heard or groups

    def _is_wanted_array(self, device: Group, anyone_speaks: bool) -> bool:
        """A stated array is always wanted. One that is surely a device is, unless the speech is only elsewhere."""
        size = self._array_size(device)
        if size and all(self._stated[n] == "M" for n in device):
            return True
        return size >= SURELY_A_DEVICE and bool(self._beliefs.speaks[device[0]] or not anyone_speaks)

    def _is_harmful(self, group: Group, main: Group | None, groups: list[Group]) -> bool:
        """Whether the group's noise would matter in a mix with the `main` group, which is None before any speech."""
        beliefs = self._beliefs
        first = group[0]
        noise_db = self._noise_db(group)
        if self._before and not (self._before.plan.weights[first] or first in self._before.plan.microphones):
            noise_db += _HYSTERESIS_DB
        if main is None:
            has_quieter = any(_ALIVE_DB < self._noise_db(other) < _LOUD_DB - _QUIETER_DB for other in groups)
            return noise_db > _LOUD_DB and has_quieter
        limit_db = self._noise_db(main) + (_AS_NOISY_DB if beliefs.speaks[first] else -_QUIETER_DB)
        if beliefs.speaks[main[0]]:
            limit_db = max(limit_db, beliefs.speech_db[main[0]] - _HARMLESS_DB)
        return noise_db > limit_db

    def _mix(self, tracks: list[Group], has_device: bool) -> tuple[float, list[Group]]:
        """Set the tracks' weights and roles. Returns each voice's share of the output, and the tracks with a voice.

        A track that has not spoken is in the mix all the same, so that its first word is not lost. With no device and
        no speech yet, the tracks that are not silent stand in for voices, and the first of them is returned.
        """
        beliefs = self._beliefs
        has_voice = beliefs.speaks | beliefs.has_spoken
        spoken = [group for group in tracks if self._stated[group[0]] == "T" or has_voice[group[0]]]
        if has_device:
            voiced = spoken
            share = 1 / (len(voiced) + 1)
        else:
            voiced = spoken or [group for group in tracks if not beliefs.is_silent[group[0]]]
            share = 1 / len(voiced or tracks)
            voiced = voiced or tracks[:1]
        is_only_voice = len(voiced) == 1 and not has_device
        for group in tracks:
            first = group[0]
            self._weights[list(group)] = share * beliefs.signs[first, list(group)] / len(group)
            if first in self._kept_references:
                continue
            if group in voiced:
                distinct = self._mark_copies(group)
                is_microphone = is_only_voice and len(distinct) == 1 and self._stated[first] != "T"
                self._set_roles(distinct, Role.MICROPHONE if is_microphone else Role.TRACK)
            else:
                self._set_roles(group, Role.SILENT if beliefs.is_silent[first] else Role.SPEECHLESS)
        return share, spoken or voiced[:1]

    def _with_crosstalk(self, tracks: list[Group]) -> Group:
        firsts = [group[0] for group in tracks]
        has_crosstalk = self._beliefs.has_crosstalk
        found = [a for a in firsts if any(has_crosstalk[a, b] for b in firsts if b != a)]
        return tuple(found[:MOST_MICROPHONES])
