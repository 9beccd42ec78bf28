"""What a synthetic person does. Angles are round figures at each tenth of the cycle, with flexion positive."""

from dataclasses import dataclass, field, replace

Bursts = dict[str, list[tuple[float, float, float]]]  # height, then centre and width in cycles


@dataclass(frozen=True)
class MotorTask:
    """One cycle of a movement: its timing, its angles, its load and its bursts of activity."""

    cycle_s: float
    stance: float  # the share of the cycle on the ground
    hip_deg: list[float]
    knee_deg: list[float]
    ankle_deg: list[float]  # dorsiflexion
    load: tuple[float, float]  # the first and third harmonics of the vertical force, in body weights
    bursts: Bursts  # activity that net torque does not ask for
    favoured: dict[str, float] = field(default_factory=dict)  # muscles that take more or less than their share
    swing: float = 1.0  # scales the angles
    landing: float = 0.0  # where the foot first bears load, from the heel at 0 to the ball at 1
    carried: float = 0.0  # on the trunk, in body weights
    backwards: bool = False  # whether the angles and the ground's force run in reverse
    # What a dynamometer resists at each tenth of the cycle, in N·m/kg: plantar flexion, and knee extension
    resisted: tuple[list[float], list[float]] | None = None

    @property
    def stands(self) -> bool:
        """Whether both feet stay on the ground."""
        return self.stance == 1


_WALK_DEG = (
    [25.0, 24, 15, 4, -5, -12, -9, 8, 23, 28],
    [8.0, 22, 23, 18, 14, 13, 30, 57, 52, 20],
    [0.0, -2, 7, 11, 13, 12, -8, -10, -1, 1],
)
_WALK_BURSTS = {
    "TA": [(0.14, 0.72, 0.07), (0.22, 0.0, 0.05)],
    "EHL": [(0.18, 0.76, 0.08), (0.14, 0.03, 0.05)],
    "PL": [(0.08, 0.15, 0.05), (0.16, 0.42, 0.08)],
    "PB": [(0.18, 0.46, 0.07)],
    "TP": [(0.12, 0.12, 0.06)],
    "ST": [(0.14, 0.92, 0.05), (0.05, 0.1, 0.06)],
    "BF": [(0.14, 0.97, 0.06)],
    "VL": [(0.08, 0.02, 0.06)],
    "VM": [(0.1, 0.0, 0.06)],
    "RF": [(0.07, 0.63, 0.05)],
    "GR": [(0.1, 0.68, 0.08)],
}
_RUN_BURSTS = {
    "TA": [(0.2, 0.6, 0.1), (0.35, 0.92, 0.06)],
    "EHL": [(0.25, 0.65, 0.12)],
    "PL": [(0.35, 0.1, 0.08)],
    "PB": [(0.3, 0.16, 0.08)],
    "GM": [(0.2, 0.0, 0.05)],
    "GL": [(0.15, 0.03, 0.05)],
    "ST": [(0.3, 0.84, 0.07), (0.15, 0.2, 0.08)],
    "BF": [(0.3, 0.9, 0.06), (0.2, 0.15, 0.08)],
    "VL": [(0.25, 0.98, 0.05)],
    "VM": [(0.3, 0.96, 0.05)],
    "RF": [(0.2, 0.52, 0.07)],
    "GR": [(0.2, 0.55, 0.1)],
}


def _scaled(bursts: Bursts, factor: float) -> Bursts:
    """Multiply the height of every burst by `factor`."""
    scaled = {}
    for name, of_muscle in bursts.items():
        scaled[name] = [(factor * height, centre, width) for height, centre, width in of_muscle]
    return scaled


TASKS = {
    "walk": MotorTask(1.1, 0.62, *_WALK_DEG, (1.1, 0.36), _WALK_BURSTS),
    "slow-walk": MotorTask(
        1.5, 0.66, *_WALK_DEG, (1.08, 0.22), _scaled(_WALK_BURSTS, 0.6), {"SOL": 1.5, "GL": 0.5}, 0.8
    ),
    "fast-walk": MotorTask(
        0.95, 0.6, *_WALK_DEG, (1.1, 0.45), _scaled(_WALK_BURSTS, 1.5), {"GL": 1.5, "RF": 1.4}, 1.12
    ),
    "run": MotorTask(
        0.74,
        0.38,
        [30, 29, 17, 0, -10, -5, 12, 30, 40, 36],
        [18, 38, 40, 26, 20, 45, 75, 78, 52, 22],
        [4, 14, 22, 10, -14, -16, -6, 2, 5, 5],
        (2.1, 0.1),
        _RUN_BURSTS,
        {"GL": 1.3, "VM": 1.3, "RF": 0.6},
        landing=0.25,
    ),
    "knee-extension": MotorTask(
        2.0,
        0.0,
        [85] * 10,
        [90, 83, 63, 38, 17, 10, 17, 38, 63, 83],
        [0, 6, 10, 10, 6, 0, -12, -20, -20, -12],
        (0, 0),
        {"TA": [(0.15, 0.22, 0.1)], "EHL": [(0.12, 0.3, 0.1)], "GM": [(0.06, 0.7, 0.08)], "PL": [(0.1, 0.78, 0.08)]},
        {"RF": 2.5, "VM": 0.7},
    ),
}
MVC = "mvc"
USUAL_TASKS = (*TASKS, MVC)
LOADED_WALK = "loaded-walk"
TASKS |= {
    LOADED_WALK: replace(TASKS["walk"], carried=0.3),
    "backward-walk": MotorTask(
        1.3,
        0.64,
        *_WALK_DEG,
        (1.08, 0.25),
        {"TA": [(0.2, 0.5, 0.08)], "EHL": [(0.12, 0.55, 0.08)], "VL": [(0.08, 0.2, 0.12)], "ST": [(0.12, 0.72, 0.07)]},
        swing=0.8,
        backwards=True,
    ),
    # The body sways over flat feet, with one shallow bend of the knees.
    "standing": MotorTask(
        3.0,
        1.0,
        [2, 0, -1, 0, 2, 8, 13, 13, 8, 3],
        [4, 4, 4, 4, 6, 18, 30, 30, 18, 6],
        [2, 4, 5, 4, 4, 10, 17, 17, 10, 3],
        (0, 0),
        {},
        {"SOL": 1.5},
    ),
    # Seated, the knee extends and flexes against a load, and then the ankle does.
    "resisted": MotorTask(
        6.0,
        0.0,
        [85] * 10,
        [75, 55, 35, 55, 75, 70, 65, 65, 65, 70],
        [0, 0, 0, 0, 0, 2, -12, -8, 6, 4],
        (0, 0),
        {},
        resisted=([0, 0, 0, 0, 0, 0.3, 0.7, 0.1, -0.2, -0.1], [0.3, 0.8, 0.3, -0.35, -0.2, 0, 0, 0, 0, 0]),
    ),
}
# Held in turn: plantar flexion, dorsiflexion, eversion, knee extension and knee flexion
EFFORTS = [("SOL", "GM", "GL", "TP"), ("TA", "EHL"), ("PL", "PB"), ("VL", "VM", "RF", "VI"), ("ST", "BF", "GR")]
