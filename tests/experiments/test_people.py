"""Who is who in a cohort."""

from pathlib import Path

import pytest

from nmsgarment import InputError
from nmsgarment.experiments.people import members, remarks
from nmsgarment.runtime.settings import validated
from nmsgarment.study.config.schema import StudyFile, TrialEntry


def study(path, trials, **subject):
    entries = [{"name": name, "use": "validate", "motion": file} for name, file in trials.items()]
    subject = {"mass_kg": 70, "side": "right", "static": "../static.c3d"} | subject
    return Path("/lab", path), validated(StudyFile, {"subject": subject, "trial": entries})


@pytest.mark.parametrize(
    ("given", "condition"),
    [
        ({"name": "walk12"}, "walk"),
        ({"name": "fast_walk_03"}, "fast_walk"),
        ({"name": "day2-run"}, "day2-run"),
        ({"name": "03"}, "03"),
        ({"name": "walk1", "condition": " with\nload "}, "with load"),
        ({"name": "walk1", "condition": 20}, "20"),
    ],
)
def test_a_trials_condition(given, condition):
    assert validated(TrialEntry, given | {"use": "validate", "motion": "a.c3d"}).condition_name == condition


def test_a_recording_in_two_studies_counts_once_and_makes_them_one_person():
    found = members(
        {
            "speeds": study("a/speeds.toml", {"slow": "1.c3d", "quick": "./2.c3d"}, group="young"),
            "a": study("a/study.toml", {"fast": "2.c3d"}),
            "b": study("b/study.toml", {"fast": "2.c3d"}),
        }
    )
    told = {folder: (member.person, member.group, list(member.trials)) for folder, member in found.items()}
    assert told == {"a": ("a", "young", ["fast"]), "speeds": ("a", "young", ["slow"]), "b": ("b", "", ["fast"])}
    assert [line.partition(", and ")[0] for line in remarks(found)] == [
        "a has 2 study files (a, speeds)",
        "a is alone in the group 'young'",
        "b has no group",
    ]


def test_two_legs_in_two_files_are_named_after_their_folder_and_both_count():
    found = members({side: study(f"child/{side}.toml", {"gait": "1.c3d"}, side=side) for side in ("left", "right")})
    assert [(member.person, list(member.trials)) for member in found.values()] == [("child", ["gait"])] * 2


def test_a_name_joins_two_sessions_and_parts_two_people():
    sessions = {day: study(f"{day}/study.toml", {"walk1": "1.c3d"}, name="P1") for day in ("monday", "friday")}
    found = members(sessions | {"other": study("monday/other.toml", {"walk1": "1.c3d"}, name="P2")})
    told = [(member.person, *member.trials.values()) for member in found.values()]
    assert told == [("P1", "walk1"), ("P1", "friday/walk1"), ("P2", "walk1")]


def test_a_person_in_two_groups_is_refused():
    with pytest.raises(InputError, match=r"'P1' is in the groups 'before' and 'after'.*are conditions"):
        members({day: study(f"{day}/study.toml", {"a": "1.c3d"}, name="P1", group=day) for day in ("before", "after")})
