"""Which of a cohort's studies are of one person, so that each person and each recording counts once."""

import os
from collections import Counter
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from pathlib import Path

from nmsgarment.errors import InputError
from nmsgarment.study.config.schema import StudyFile, TrialEntry


@dataclass(frozen=True)
class Participant:
    """Whose one study is.

    Attributes
    ----------
    person, group : str
    trials : dict of str to str
        The trials that count, each with its name in the cohort's tables. Those of another study of this person are left
        out if they are the same recording, and get the study's name in front if they only have the same name.
    """

    person: str
    group: str
    trials: dict[str, str]


def members(studies: Mapping[str, tuple[Path, StudyFile]]) -> dict[str, Participant]:
    """Tell whose each study is. `studies` have the file and the tables of each leg, by the folder of its results.

    Studies with the same `name` are of one person. So are those without one that read the same recording.
    """
    # Of two studies with one recording, study.toml gives the result.
    ordered = dict(sorted(studies.items(), key=lambda item: item[1][0].stem.lower() != "study"))
    people = _people(ordered)
    groups = _groups(ordered, people)
    seen: set[Hashable] = set()
    found = {}
    for folder, (path, config) in ordered.items():
        person = people[folder]
        leg = person, config.subject.side if config.subject else ""
        trials = {}
        for entry in config.trial:
            if (leg, _recording(path, entry)) not in seen:
                is_taken = (leg, entry.condition_name, entry.name) in seen
                trials[entry.name] = f"{folder}/{entry.name}" if is_taken else entry.name
        for entry in config.trial:
            seen |= {(leg, _recording(path, entry)), (leg, entry.condition_name, entry.name)}
        found[folder] = Participant(person, groups[person], trials)
    return found


def remarks(found: Mapping[str, Participant]) -> list[str]:
    """Name each person who has several studies, or who has nobody else in their group."""
    studies_of: dict[str, dict[str, None]] = {}
    for folder, member in found.items():
        studies_of.setdefault(member.person, {})[_study_of(folder)] = None
    lines = [
        f"{person} has {len(studies)} study files ({', '.join(studies)}), and counts as one person."
        for person, studies in studies_of.items()
        if len(studies) > 1
    ]
    groups = {member.person: member.group for member in found.values()}
    sizes = Counter(groups.values())
    for person, group in groups.items():
        if len(sizes) > 1 and sizes[group] == 1:
            where = f"is alone in the group '{group}'" if group else "has no group"
            lines.append(f"{person} {where}, and so is in no comparison. Check `group` in [subject].")
    return lines


def _people(studies: Mapping[str, tuple[Path, StudyFile]]) -> dict[str, str]:
    """Name the person of each study: as it says, or else after the studies that it shares recordings with."""
    given = {folder: config.subject.name if config.subject else "" for folder, (_, config) in studies.items()}
    linked: list[tuple[set[str], list[str]]] = []  # the files and the studies of each person
    for folder, (path, config) in studies.items():
        files, folders = _own_files(path, config), [folder]
        for other in [other for other in linked if other[0] & files]:
            linked.remove(other)
            files, folders = files | other[0], other[1] + folders
        linked.append((files, folders))

    people: dict[str, str] = {}
    for _, folders in linked:
        places = {studies[folder][0].parent for folder in folders}
        is_own_place = not any(path.parent in places for folder, (path, _) in studies.items() if folder not in folders)
        usual = _study_of(folders[0])
        if len(set(map(_study_of, folders))) > 1 and len(places) == 1 and is_own_place:
            usual = places.pop().name  # such as that of left.toml and right.toml
        if usual in people.values():
            usual = _study_of(folders[0])
        named = next(filter(None, (given[folder] for folder in folders)), usual)
        people |= {folder: given[folder] or named for folder in folders}
    return people


def _groups(studies: Mapping[str, tuple[Path, StudyFile]], people: Mapping[str, str]) -> dict[str, str]:
    """Return each person's group. One study of a person is enough to give it."""
    groups = dict.fromkeys(people.values(), "")
    for folder, (path, config) in studies.items():
        person, group = people[folder], config.subject.group if config.subject else ""
        if group and groups[person] not in ("", group):
            remedy = "Give each person one `group` and a `name` of their own. Two sessions of a person are conditions."
            raise InputError(f"'{person}' is in the groups '{groups[person]}' and '{group}'", remedy, path)
        groups[person] = groups[person] or group
    return groups


def _own_files(path: Path, config: StudyFile) -> set[str]:
    """Return the study file and its recordings. A generic model or a stand-in static trial may serve many people."""
    return {str(path), *(_placed(path, name) for entry in config.trial for name in entry.files)}


def _recording(path: Path, entry: TrialEntry) -> Hashable:
    return frozenset(_placed(path, name) for name in entry.files), entry.window


def _placed(path: Path, name: str) -> str:
    return os.path.normpath(path.parent / name.replace("\\", "/"))


def _study_of(folder: str) -> str:
    """Return the study's name from the folder of its results, which may end in a side."""
    return folder.partition("/")[0]
