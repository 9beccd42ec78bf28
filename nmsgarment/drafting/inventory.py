"""What a folder of recordings holds: the static trial, the moving trials, and the files that go with each.

- The static trial has markers that stay still. Its name decides only after that.
- A trial's files have names that are alike but for words such as emg, grf, shank and thigh. They may also have a folder
  for each trial, one name in a folder for each device, or the trial's name followed by a sensor's.
- A table with OpenSim's names for joint moments is a `reference`.
"""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from enum import IntEnum
from pathlib import Path, PurePosixPath

from nmsgarment import io
from nmsgarment.drafting.contents import File, ModelFile
from nmsgarment.errors import InputError
from nmsgarment.garment.names import muscle_of
from nmsgarment.inertial import channels
from nmsgarment.skeleton.markers import SIDES
from nmsgarment.skeleton.static import stands_still
from nmsgarment.study.recordings.sensors import sensor_names

_STATIC = re.compile(r"static|stand|calib|anat|pose", re.IGNORECASE)
_MOST_FILES = 500
_DEPTH = 2  # of the folders that are searched
_OUR_FILES = ("report.html", "truth.json", "model.json")  # which mark a folder that this package wrote
_DAY_S = 86400


@dataclass(eq=False)
class Emg:
    """One trial's bipolar EMG."""

    files: list[File]
    muscles: dict[tuple[str, str], str]  # the channel of each muscle and side
    unknown: list[str]
    idle: list[str]


@dataclass(eq=False)
class TrialFiles:
    """The files that make up one trial."""

    lead: File  # the file that it is named for
    motion: File | None
    forces: File | None = None
    reference: File | None = None
    emg: Emg | None = None
    garments: list[File] = field(default_factory=list)
    imu: list[File] = field(default_factory=list)

    @property
    def files(self) -> list[File]:
        """All of the trial's files. One that has several roles is there several times."""
        emg = self.emg.files if self.emg else []
        return [file for file in (self.motion, self.forces, self.reference, *emg, *self.garments, *self.imu) if file]


@dataclass(eq=False)
class Inventory:
    """A folder's files, sorted into the static trial, the model, the trials and the rest."""

    static: File | None
    model: ModelFile | None
    trials: list[TrialFiles]
    unused: dict[str, str]  # the reason, by file
    synthetic: bool
    static_imu: list[File]

    @classmethod
    def of(cls, folder: Path) -> "Inventory":
        """Read the folder's recordings, and group them into trials by their names and contents."""
        files, models, unused = _read_all(folder)
        still = [file for file in files if file.markers is not None and stands_still(file.markers)]
        # `min` takes the first file that is named for its role, or else the first of all.
        static = min(still, key=lambda file: not _STATIC.search(file.name), default=None)
        model = min(models, key=lambda file: not file.named_scaled, default=None)
        rest = [file for file in files if file not in still]
        trials = _trials(rest, prefer_markers=static is not None)
        standing = [file for file in rest if file.inertial_channels and _STATIC.search(PurePosixPath(file.name).name)]
        standing = [file for file in standing if not any(file.key == trial.lead.key for trial in trials)]
        rest = [file for file in rest if file not in standing]
        for trial in trials:
            _complete(trial, _companions(trial, trials, rest))
        if any(trial.imu and trial.motion for trial in trials):
            trials += _worn_trials([file for file in rest if not any(file in trial.files for trial in trials)])
        static_imu = _one_set(standing) if any(trial.imu for trial in trials) else []
        used = [static, *static_imu, *(file for trial in trials for file in trial.files)]
        for file in files:
            if file not in used:
                unused[file.name] = _why_unused(file, file in still)
        trials.sort(key=lambda trial: _in_order(trial.lead.key))
        return cls(static, model, trials, unused, (folder / "truth/truth.json").is_file(), static_imu)


def _read_all(folder: Path) -> tuple[list[File], list[ModelFile], dict[str, str]]:
    """Return the folder's recordings, its models, and the reason for each file that cannot be read."""
    files, models, unreadable = [], [], {}
    for path in _recordings(folder):
        name = path.relative_to(folder).as_posix()
        try:
            if path.suffix.lower() == ".osim":
                models.append(ModelFile.of(name, path))
            else:
                files.append(File.of(name, io.read(path)))
        except InputError as error:
            unreadable[name] = f"{error.cause}. {error.remedy}"
    return files, models, unreadable


def _trials(files: Sequence[File], *, prefer_markers: bool) -> list[TrialFiles]:
    """Start a trial for each movement and each MVC.

    One movement may be there twice, as markers and as joint angles. `prefer_markers` says which is taken.
    """

    def rank(file: File) -> tuple[bool, bool]:
        """Put the preferred form first, and within a form the files with forces."""
        has_markers = file.markers is not None
        return has_markers != prefer_markers, not file.has_forces

    trials: list[TrialFiles] = []
    for file in sorted(files, key=rank):
        moves = file.markers is not None or file.has_angles
        if (moves or "mvc" in file.key) and not any(_is_the_same(file, trial.lead) for trial in trials):
            trials.append(TrialFiles(file, file if moves else None))
    return trials


def _worn_trials(files: Sequence[File]) -> list[TrialFiles]:
    """Make a trial of each recording that has inertial sensors and EMG, and no markers."""
    trials = []
    for key in dict.fromkeys(file.key for file in files if file.inertial_channels):
        own = [file for file in files if file.key == key]
        trial = TrialFiles(own[0], None)
        _complete(trial, own)
        if trial.imu and (trial.emg or trial.garments):
            trials.append(trial)
    return trials


def _one_set(files: Sequence[File]) -> list[File]:
    """Choose one set of inertial files: the first that has both thigh and shank, or else one file for each sensor."""
    worn = [file for file in files if file.inertial_channels]
    whole = next((file for file in worn if on_which_legs([file])), None)
    return [whole] if whole else [file for file in worn if file.folder == worn[0].folder]


def on_which_legs(files: Sequence[File]) -> list[str]:
    """Name the legs whose thigh and shank have a sensor in these files, by the names of the files and channels."""
    labels = []
    for file in files:
        prefix = f"{PurePosixPath(file.name).stem} / " if len(files) > 1 else ""
        labels += [prefix + label for label in file.inertial_channels]
    legs = []
    for side in SIDES:
        with suppress(InputError):
            channels.find(labels, side, channels.ImuSettings())
            legs.append(side)
    return legs


def _is_the_same(file: File, other: File) -> bool:
    """Tell whether two files record the same trial."""
    in_another_form = Path(file.name).suffix != Path(other.name).suffix and file.folder != other.folder
    alike = _share_a_name(file, other) and file.numbers == other.numbers
    return file.key == other.key or (in_another_form and alike) or _are_sensors_of_one_mvc(file, other)


def _share_a_name(file: File, other: File) -> bool:
    """Tell whether two files have the same name apart from their roles, and it says more than the role."""
    return file.stem_key != "" and file.stem_key == other.stem_key


def _are_sensors_of_one_mvc(first: File, other: File) -> bool:
    """Tell whether two files of one channel each were recorded during the same MVC.

    Only a clock that runs on between recordings, such as Unix time, tells that.
    """
    single = all(len(file.emg_channels) == 1 and "mvc" in file.key for file in (first, other))
    shared_start_s = max(first.span_s[0], other.span_s[0])
    shared_end_s = min(first.span_s[1], other.span_s[1])
    return single and _DAY_S < shared_start_s < shared_end_s


def _companions(trial: TrialFiles, trials: Sequence[TrialFiles], files: Sequence[File]) -> list[File]:
    """Return the files that suit this trial better than any other, the likeliest first."""
    ranked = []
    for file in files:
        kinships = [_kinship(file, other, trials) for other in trials]
        kinship = kinships[trials.index(trial)]
        is_the_closest = sum(other >= kinship for other in kinships) == 1
        if kinship > 0 and is_the_closest:
            ranked.append((kinship, file))
    return [file for _, file in sorted(ranked, key=lambda pair: -pair[0])]


class _Kin(IntEnum):
    """The signs that a file belongs to a trial, from the weakest to the surest."""

    NONE = 0
    NAME_THEN_SENSOR = 1
    SENSOR_OF_ITS_MVC = 2
    FOLDER_PER_TRIAL = 3
    FOLDER_PER_DEVICE = 4
    SAME_KEY = 5


def _kinship(file: File, trial: TrialFiles, trials: Sequence[TrialFiles]) -> float:
    """Score how surely a file belongs to a trial, as a `_Kin`. A fraction is added to break ties."""
    lead = trial.lead
    if file.key == lead.key:
        return _Kin.SAME_KEY
    if ("mvc" in file.key) != ("mvc" in lead.key):
        return _Kin.NONE
    shared = len(file.numbers & lead.numbers) / 100  # day1/emg goes with day1/mocap
    if _share_a_name(file, lead) and (file.numbers <= lead.numbers or lead.numbers <= file.numbers):
        return _Kin.FOLDER_PER_DEVICE + shared
    alone = not any(other.lead.folder == lead.folder for other in trials if other is not trial)
    in_its_own_folder = alone and lead.folder != "" and file.folder == lead.folder
    if file.numbers <= lead.numbers and (len(trials) == 1 or in_its_own_folder):
        return _Kin.FOLDER_PER_TRIAL  # other words will do, but no other number
    if lead.stem_key and re.match(rf"{lead.stem_key} \D", file.stem_key):
        return _Kin.NAME_THEN_SENSOR + shared + len(lead.stem_key) / 1000  # the longer name wins
    return _Kin.SENSOR_OF_ITS_MVC if _are_sensors_of_one_mvc(file, lead) else _Kin.NONE


def _complete(trial: TrialFiles, files: list[File]) -> None:
    """Give the trial its forces, reference, garments and EMG, from its motion's file or the first that has them."""
    candidates = [trial.motion, *files] if trial.motion else files

    def first(has: Callable[[File], object]) -> File | None:
        return next((file for file in candidates if has(file)), None)

    if trial.motion:
        trial.forces = first(lambda file: file.has_forces)
        trial.reference = first(lambda file: file.has_torques)
    trial.imu = [] if "mvc" in trial.lead.key else _one_set(files)
    by_layout = {file.layout: file for file in reversed(files) if file.layout}  # the first file wins
    trial.garments = list(reversed(by_layout.values()))

    sensors = [file for file in files if len(file.emg_channels) == 1]
    whole = first(lambda file: file.muscles and file not in sensors)
    if not whole and len(sensors) > 1:
        trial.emg = _emg_of_sensors(sensors)
        return
    whole = whole or first(lambda file: file.muscles) or first(lambda file: file.emg_channels)
    if whole:
        unknown = [channel for channel in whole.emg_channels if channel not in whole.muscles.values()]
        trial.emg = Emg([whole], whole.muscles, unknown, whole.idle)


def _emg_of_sensors(sensors: list[File]) -> Emg:
    """Join files of one channel each. The channel's name tells its muscle, or else the file's name does."""
    by_name = dict(zip(sensor_names([file.name for file in sensors]), sensors, strict=True))
    known = {}
    unknown = []
    for name, file in by_name.items():
        muscle, side = next(iter(file.muscles)) if file.muscles else muscle_of(name)
        if muscle:
            known[name] = muscle, side
        else:
            unknown.append(name)
    muscles = {found: name for name, found in reversed(known.items())}  # the first sensor wins
    return Emg(sensors, muscles, unknown, idle=[])


def _why_unused(file: File, still: bool) -> str:
    """Return the reason why no trial uses a file. `still` is whether the subject stands still in it."""
    if still:
        return "the subject stands still there too. Check which is the static trial."
    if file.markers or file.has_angles or file.has_forces or file.has_torques or file.emg_channels or file.layout:
        return "no trial has such a name, or that trial has such signals already."
    if file.inertial_channels:
        return "inertial sensors are there, but no trial has such a name. To use them, add `imu` to their trial."
    return "no motion, forces or EMG were found there."


def _in_order(name: str) -> str:
    """Pad a name's numbers with zeros, so that walk 2 sorts before walk 10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(9), name)


def _recordings(folder: Path) -> list[Path]:
    """List the recordings and models, up to two levels down. Results and a simulation's truth are left out."""
    if not folder.is_dir():
        raise InputError("there is no such folder", "Give the folder with one subject's recordings.", folder)
    found = []
    level = [folder]
    for _ in range(_DEPTH + 1):
        paths = [path for parent in level for path in sorted(parent.iterdir()) if not path.name.startswith(".")]
        found += [path for path in paths if path.suffix.lower() in (*io.suffixes(), ".osim")]
        level = [path for path in paths if path.is_dir() and not any((path / name).exists() for name in _OUR_FILES)]
    if len(found) > _MOST_FILES:
        raise InputError(f"it holds {len(found)} recordings", "Give the folder of one subject.", folder)
    return found
