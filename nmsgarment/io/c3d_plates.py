"""From a C3D file's plate channels to each plate's wrench in the lab."""

from dataclasses import dataclass

import numpy as np

from nmsgarment.io.c3d_parameters import Parameters
from nmsgarment.io.units import to_si
from nmsgarment.notes import Note

# The types of plate, by what their channels hold. Type 4 is type 2 before its calibration matrix.
_CENTRE_OF_PRESSURE, _MOMENTS, _KISTLER, _UNCALIBRATED = 1, 2, 3, 4
_CHANNELS = {_CENTRE_OF_PRESSURE: 6, _MOMENTS: 6, _KISTLER: 8, _UNCALIBRATED: 6}
_LOADED_N = 100.0
_SHORTEST_LEVER_M = 0.005  # no foot keeps its centre of pressure this close to a plate's middle


@dataclass(frozen=True)
class Plates:
    """A file's force plates. One that cannot be read keeps its number: its wrench is NaN, and a note says why."""

    wrenches: np.ndarray  # (time, plate, 6)
    corners_m: np.ndarray  # (plate, 4, xyz)
    notes: list[Note]


class _Unreadable(Exception):
    """A plate cannot be read. The message says why, as a clause."""


def plates(parameters: Parameters, analog: np.ndarray, units: list[str], to_m: float) -> Plates:
    """Work out each plate's wrench. `analog` is in the file's `units`, and `to_m` converts its lengths to metres."""
    described = len(parameters.numbers("FORCE_PLATFORM:TYPE")) + 1  # a damaged count must not take memory
    used = min(int(parameters.number("FORCE_PLATFORM:USED")), described)
    found = Plates(np.full((len(analog), used, 6), np.nan), np.full((used, 4, 3), np.nan), [])
    for index in range(used):
        plate = _Plate(parameters, index, to_m)
        try:
            found.corners_m[index] = plate.corners_m()
            found.wrenches[:, index] = plate.wrench(analog, units)
        except _Unreadable as reason:
            message = f"Plate {index + 1} is left out: {reason}."
            plate.notes.append(Note("plate-left-out", message, signals=(f"plate{index + 1}",)))
        found.notes.extend(plate.notes)
    return found


class _Plate:
    """One force plate, as the FORCE_PLATFORM parameters describe it."""

    def __init__(self, parameters: Parameters, index: int, to_m: float) -> None:
        self._parameters, self._index, self._to_m = parameters, index, to_m
        self.notes: list[Note] = []

    def corners_m(self) -> np.ndarray:
        """Return the four corners in the lab, (4, xyz)."""
        corners_m = self._required("CORNERS", 12).reshape(4, 3) * self._to_m
        if not np.linalg.norm(np.cross(corners_m[0] - corners_m[1], corners_m[0] - corners_m[3])) > 0:
            raise _Unreadable("its corners enclose no area")
        return corners_m

    def wrench(self, analog: np.ndarray, units: list[str]) -> np.ndarray:
        """Return the force and its moment about the lab's origin, (time, 6), in the lab's axes."""
        kind = self._required("TYPE", 1)[0]
        if kind not in _CHANNELS:
            raise _Unreadable(f"it is of type {kind:g}, and only types 1 to 4 are supported")
        columns = self._required("CHANNEL", self._width("CHANNEL"))[: _CHANNELS[kind]].astype(int) - 1
        if len(columns) < _CHANNELS[kind] or columns.min() < 0 or columns.max() >= analog.shape[1]:
            raise _Unreadable("the file lacks some of its channels")
        channels = analog[:, columns]
        stated = [units[column] for column in columns]
        if kind == _KISTLER:
            force_n, moment_nm = self._kistler(channels * _factors(stated, "N", 1.0))
        elif kind == _CENTRE_OF_PRESSURE:
            force_n, moment_nm = self._from_centre_of_pressure(channels, stated)
        elif kind == _UNCALIBRATED:  # the stated units are those before the matrix, and say nothing of what it gives
            force_n, moment_nm = self._from_moments(self._calibrated(channels), [""] * 6)
        else:
            force_n, moment_nm = self._from_moments(channels, stated)
        # Those are in the plate's axes and about its centre, both of which its corners give.
        corners_m = self.corners_m()
        x = corners_m[0] - corners_m[1]
        z = np.cross(x, corners_m[0] - corners_m[3])
        axes = np.array([axis / np.linalg.norm(axis) for axis in (x, np.cross(z, x), z)])
        return np.hstack([force_n @ axes, moment_nm @ axes + np.cross(corners_m.mean(axis=0), force_n @ axes)])

    # Each kind gives the force, and its moment about the middle of the plate's surface, in the plate's axes.

    def _from_centre_of_pressure(self, channels: np.ndarray, stated: list[str]) -> tuple[np.ndarray, np.ndarray]:
        """Read type 1: three forces, the centre of pressure's x and y, and the free torque."""
        force_n = channels[:, :3] * _factors(stated[:3], "N", 1.0)
        factors = np.append(_factors(stated[3:5], "m", self._to_m), _factors(stated[5:], "N·m", self._to_m))
        x, y, torque_nm = (np.nan_to_num(channels[:, 3:], posinf=0, neginf=0) * factors).T
        zero = np.zeros(len(channels))
        moment_nm = np.cross(np.column_stack([x, y, zero]), force_n) + np.column_stack([zero, zero, torque_nm])
        return force_n, self._on_the_plate(force_n, moment_nm)

    def _from_moments(self, channels: np.ndarray, stated: list[str]) -> tuple[np.ndarray, np.ndarray]:
        """Read type 2: three forces, and three moments about the sensor's origin."""
        force_n = channels[:, :3] * _factors(stated[:3], "N", 1.0)
        moment_nm = self._on_the_plate(force_n, channels[:, 3:] * _factors(stated[3:], "N·m", self._to_m))
        origin_m = self._required("ORIGIN", 3) * self._to_m
        origin_m = -origin_m if origin_m[2] > 0 else origin_m  # many files have the opposite sign
        return force_n, moment_nm + np.cross(force_n, origin_m)

    def _calibrated(self, channels: np.ndarray) -> np.ndarray:
        """Apply type 4's calibration matrix, which gives the channels of type 2."""
        side = self._width("CAL_MATRIX")
        matrix = self._of_plate("CAL_MATRIX", side * side)
        if side < 6 or len(matrix) < side * side:
            raise _Unreadable("it is of type 4, and has no CAL_MATRIX")
        return channels @ matrix.reshape(side, side)[:6, :6]

    def _kistler(self, channels_n: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Read type 3: four sensors at (±a, ±b) below the surface. These are distances, whatever their signs."""
        x12, x34, y14, y23, z1, z2, z3, z4 = channels_n.T
        a, b, depth = np.abs(self._required("ORIGIN", 3))
        force_n = np.column_stack([x12 + x34, y14 + y23, z1 + z2 + z3 + z4])
        moment = np.column_stack([b * (z1 + z2 - z3 - z4), a * (z2 + z3 - z1 - z4), b * (x34 - x12) + a * (y14 - y23)])
        moment += np.cross(force_n, [0, 0, -depth])
        terms = self._of_plate("FPCOPPOLY", 12)
        if len(terms) == 12:  # Kistler's correction of the centre of pressure
            loaded = np.abs(force_n[:, 2]) > 5
            x = np.where(loaded, -moment[:, 1] / force_n[:, 2], 0)
            y = np.where(loaded, moment[:, 0] / force_n[:, 2], 0)
            errors = [
                np.polyval(factors[:3], across**2) * along**3 + np.polyval(factors[3:], across**2) * along
                for factors, along, across in ((terms[:6], x, y), (terms[6:], y, x))
            ]
            moment -= np.cross(np.column_stack([*errors, np.zeros(len(x))]), force_n)
        return force_n, moment * self._to_m

    def _on_the_plate(self, force_n: np.ndarray, moment_nm: np.ndarray) -> np.ndarray:
        """Return the moments, corrected by a factor of 1000 if only that puts the load where a foot can be.

        Files often state N·m for N·mm or the reverse, or no unit.
        """
        loaded = (np.abs(force_n[:, 2]) > _LOADED_N) & np.isfinite(moment_nm).all(axis=1)
        if not loaded.any():
            return moment_nm
        lever_m = np.percentile(np.linalg.norm(moment_nm[loaded, :2], axis=1) / np.abs(force_n[loaded, 2]), 90)
        corners_m = self.corners_m()
        diagonal_m = np.linalg.norm(corners_m[0] - corners_m[2])
        if 0.2 * _SHORTEST_LEVER_M < lever_m < 5 * diagonal_m:  # the stated unit gets the benefit of the doubt
            return moment_nm
        for factor, how in ((1e3, "small"), (1e-3, "large")):
            if _SHORTEST_LEVER_M < factor * lever_m < diagonal_m:
                message = (
                    f"The moments of plate {self._index + 1} are 1000 times too {how} for the unit that the file "
                    "gives them. That is corrected."
                )
                self.notes.append(Note("plate-corrected", message, signals=(f"plate{self._index + 1}",)))
                return factor * moment_nm
        return moment_nm

    def _width(self, name: str) -> int:
        """Return the size of a parameter's fastest axis."""
        return np.atleast_1d(self._parameters.numeric.get(f"FORCE_PLATFORM:{name}", [])).shape[-1]

    def _of_plate(self, name: str, size: int) -> np.ndarray:
        """Return this plate's part of a parameter that has `size` numbers for each plate."""
        return self._parameters.numbers(f"FORCE_PLATFORM:{name}")[self._index * size :][:size]

    def _required(self, name: str, size: int) -> np.ndarray:
        values = self._of_plate(name, size)
        if len(values) < size or not np.isfinite(values).all():
            raise _Unreadable(f"the file lacks its {name}")
        return values


def _factors(stated: list[str], wanted: str, otherwise: float) -> np.ndarray:
    """Return each channel's factor to the `wanted` SI unit, or `otherwise` where its unit is of another kind.

    Some files leave the volts of the amplifier as the unit of a channel that they have scaled.
    """
    return np.array([factor if unit == wanted else otherwise for unit, factor in map(to_si, stated)])
