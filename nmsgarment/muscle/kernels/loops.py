"""The Hill model and its adjoint as compiled loops. activation.py and contraction.py are the plain reference.

Signals are (batch, time, muscle) and constants are (muscle, constant), all C-contiguous float64. An element is one
muscle in one item of the batch. Each kernel does the elements from `start` to `stop`, so that threads can share them.
The muscles are the innermost loop: they do not depend on each other, so the processor can overlap their work.

Lengths are in optimal fibre lengths and forces in maximal isometric forces, unless a name gives a unit. `reach` is a
fibre's length along its tendon, and `stiff` is the reach that leaves the tendon at its slack length. `k` holds one
muscle's constants of contraction.

An adjoint is a kernel's backward pass. In it, the array `by_x` and the number `on_x` are the loss's slope in x.
"""

import math
from typing import Any

import numpy as np

from nmsgarment.muscle.constants import LEAST_REACH, MOST_REACH, STOP_REACH, STOP_ROUNDING
from nmsgarment.numerics.jit import compiled, inlined
from nmsgarment.numerics.splines import look_up, tabulate

ACTIVE, VELOCITY, PASSIVE, TENDON = range(4)  # the tables
# The constants of activation. Each lag is: carry × its last value + now × its input + before × its last input.
DELAY, FAST_CARRY, FAST_NOW, FAST_BEFORE, SLOW_CARRY, SLOW_NOW, SLOW_BEFORE, SHAPE = range(8)
# The constants of contraction
PER_OPTIMAL, SLACK, STRAIN_PER_REACH, THICKNESS, SPEED, DAMPING, PER_TENDON_STRAIN = range(7)
PER_PASSIVE_STRAIN, PASSIVE_SCALE, PASSIVE_OFFSET, OPTIMUM_SHIFT, FORCE = range(7, 12)
# The rules, which are the conventions that differ between models. A sharpness of 0 leaves a corner as it is.
TENDON_SHARPNESS, PULL_SHARPNESS, STOP, TOP_SPEED, ORDER, SHORTEST, LONGEST = range(7)
# The outputs of `activate`, and those of `contract`
FAST_LAG, SLOW_LAG, ACTIVATION = range(3)
REACH, FIBRE_LENGTH, FORCE_N, PASSIVE_FORCE_N, FAILED = range(5)

# Backward differences of the orders 0 to 3: the weights of the present length and of the three before it
DIFFERENCES = np.array([[0, 0, 0, 0], [1, -1, 0, 0], [1.5, -2, 0.5, 0], [11 / 6, -3, 1.5, -1 / 3]])
_TOLERANCE = 2e-6  # of the reach. Newton's last step squares that error
_MOST_STEPS = 80
_LONGEST_BISECTION = 0.2
_LINEAR_SHAPE = 1e-5  # nearer to 0 than this, the shape's formula is 0 / 0, so its series stands in
_SOFTPLUS, _EXPM1 = range(2)
_FUNCTIONS = np.stack(
    [
        tabulate(lambda x: np.array([np.logaddexp(0, x), 1 / (1 + np.exp(-x))]), -20, 20, 1024),
        tabulate(lambda x: np.array([np.expm1(x), np.exp(x)]), -2, 2, 1024),
    ]
)
# What `contract` knows of one fibre in the present frame
_FIBRE = np.dtype(
    [
        ("activation", float),
        ("stiff", float),
        ("speed_per_length", float),  # the speed is this × length + past_speed
        ("past_speed", float),
        ("reach", float),
        ("length", float),
        ("lack", float),  # by how much the tendon outpulls the fibre
        ("stiffness", float),  # how fast the lack falls as the reach grows
        ("low", float),  # the reach of the equilibrium is between low and high
        ("high", float),
        ("stride", float),  # the size of the last step
        ("idle", bool),
        ("failed", bool),
    ],
    align=True,
)

Numbers = tuple[float, ...]


@compiled
def activate(start: int, stop: int, excitation: np.ndarray, constants: np.ndarray, first: int, out: np.ndarray) -> None:
    """Fill `out` (3, batch, time, muscle) with both lags and the activation, from frame `first` on."""
    _, frames, muscles = excitation.shape
    last_input, per_span = np.empty(muscles), np.empty(muscles)
    for item in _items(start, stop, muscles):
        chosen = _muscles_of(item, start, stop, muscles)
        for m in chosen:
            last_input[m] = _delayed(excitation, item, max(first - 1, 0), m, constants[m, DELAY])
            per_span[m] = 1 / _expm1(constants[m, SHAPE])
        for t in range(max(first, 0), frames):
            for m in chosen:
                now = _delayed(excitation, item, t, m, constants[m, DELAY])
                if t == 0:  # the lags start in their steady state
                    fast = slow = now
                else:
                    last_fast, last_slow = out[FAST_LAG, item, t - 1, m], out[SLOW_LAG, item, t - 1, m]
                    fast = constants[m, FAST_CARRY] * last_fast + constants[m, FAST_NOW] * now
                    fast += constants[m, FAST_BEFORE] * last_input[m]
                    slow = constants[m, SLOW_CARRY] * last_slow + constants[m, SLOW_NOW] * fast
                    slow += constants[m, SLOW_BEFORE] * last_fast
                last_input[m] = now
                out[FAST_LAG, item, t, m] = fast
                out[SLOW_LAG, item, t, m] = slow
            for m in chosen:
                slow, shape = out[SLOW_LAG, item, t, m], constants[m, SHAPE]
                if abs(shape) < _LINEAR_SHAPE:
                    out[ACTIVATION, item, t, m] = slow + 0.5 * shape * slow * (slow - 1)
                else:
                    out[ACTIVATION, item, t, m] = _expm1(shape * slow) * per_span[m]


@compiled
def activate_adjoint(
    start: int,
    stop: int,
    excitation: np.ndarray,
    constants: np.ndarray,
    out: np.ndarray,
    by_activation: np.ndarray,
    by_excitation: np.ndarray,
    by_constants: np.ndarray,
) -> None:
    """Run `activate` backwards: add to `by_excitation`, and fill `by_constants` (batch, muscle, constant).

    `out` is what `activate` gave.
    """
    _, frames, muscles = excitation.shape
    per_span = np.empty(muscles)
    for item in _items(start, stop, muscles):
        chosen = _muscles_of(item, start, stop, muscles)
        totals = by_constants[item]
        # The slopes that reach a frame through the one after it
        owed_input, owed_fast, owed_slow = np.zeros(muscles), np.zeros(muscles), np.zeros(muscles)
        for m in chosen:
            totals[m] = 0
            per_span[m] = 1 / _expm1(constants[m, SHAPE])
        for t in range(frames - 1, -1, -1):
            for m in chosen:
                slow, activation = out[SLOW_LAG, item, t, m], out[ACTIVATION, item, t, m]
                in_slow, in_shape = _shape_slopes(slow, activation, constants[m, SHAPE], per_span[m])
                on_activation = by_activation[item, t, m]
                totals[m, SHAPE] += on_activation * in_shape
                on_slow = on_activation * in_slow + owed_slow[m]
                on_fast = owed_fast[m] + (on_slow * constants[m, SLOW_NOW] if t else on_slow)
                on_input = owed_input[m] + (on_fast * constants[m, FAST_NOW] if t else on_fast)

                newer, older, share = _taps(t, constants[m, DELAY])
                rise = excitation[item, older, m] - excitation[item, newer, m]
                totals[m, DELAY] += on_input * rise
                if t:
                    last_fast = out[FAST_LAG, item, t - 1, m]
                    totals[m, FAST_CARRY] += on_fast * last_fast
                    totals[m, FAST_NOW] += on_fast * (excitation[item, newer, m] + share * rise)
                    totals[m, FAST_BEFORE] += on_fast * _delayed(excitation, item, t - 1, m, constants[m, DELAY])
                    totals[m, SLOW_CARRY] += on_slow * out[SLOW_LAG, item, t - 1, m]
                    totals[m, SLOW_NOW] += on_slow * out[FAST_LAG, item, t, m]
                    totals[m, SLOW_BEFORE] += on_slow * last_fast
                owed_input[m] = on_fast * constants[m, FAST_BEFORE]
                owed_fast[m] = on_fast * constants[m, FAST_CARRY] + on_slow * constants[m, SLOW_BEFORE]
                owed_slow[m] = on_slow * constants[m, SLOW_CARRY]
                by_excitation[item, newer, m] += on_input * (1 - share)
                by_excitation[item, older, m] += on_input * share


@compiled
def contract(
    start: int,
    stop: int,
    activation: np.ndarray,
    length_m: np.ndarray,
    constants: np.ndarray,
    tables: np.ndarray,
    rules: np.ndarray,
    elastic: bool,
    first: int,
    out: np.ndarray,
) -> None:
    """Fill `out` (5, batch, time, muscle) with the fibres' states, from frame `first` on.

    They are the reach, the fibre length, the force, the passive force, and 1 where there is no equilibrium. There the
    tendon counts as stiff. A frame takes several short loops over the muscles, which overlap better than one long loop.
    """
    _, frames, muscles = activation.shape
    rule = _as_tuple(rules)
    fibres = np.empty(muscles, _FIBRE)
    unsettled = np.empty(muscles, np.uint32)
    for item in _items(start, stop, muscles):
        chosen = _muscles_of(item, start, stop, muscles)
        for t in range(max(first, 0), frames):
            order = min(t, int(rule[ORDER]))
            for m in chosen:
                fibre, k = fibres[m], _constants_of(constants, m)
                fibre.activation = activation[item, t, m]
                fibre.stiff = (length_m[item, t, m] - k[SLACK]) * k[PER_OPTIMAL]
                fibre.speed_per_length = DIFFERENCES[order, 0] * k[SPEED]
                fibre.past_speed = 0
                for back in range(1, order + 1):
                    fibre.past_speed += DIFFERENCES[order, back] * k[SPEED] * out[FIBRE_LENGTH, item, t - back, m]
                fibre.failed = False
                if elastic:
                    _begin_search(fibre, _extrapolated_reach(out, item, t, m) if t else fibre.stiff, k, rule)
            if elastic:
                _balance(fibres, chosen, unsettled, constants, tables, rule)
            for m in chosen:
                fibre = fibres[m]
                if fibre.failed or not elastic:
                    _place(fibre, _stiff_reach(fibre.stiff, rule)[0], constants[m, THICKNESS])
            for m in chosen:
                fibre, k = fibres[m], _constants_of(constants, m)
                cosine = fibre.reach / fibre.length
                if elastic:
                    force = _tendon(fibre.stiff - fibre.reach, k, tables, rule)[0]
                    passive = _passive(fibre.length, k, tables)[0]
                else:
                    pull, _, _, passive = _pull(fibre.activation, fibre.length, _speed(fibre), k, tables, rule)
                    force = pull * cosine
                out[REACH, item, t, m] = fibre.reach
                out[FIBRE_LENGTH, item, t, m] = fibre.length
                out[FORCE_N, item, t, m] = force
                out[PASSIVE_FORCE_N, item, t, m] = k[FORCE] * passive * cosine
                out[FAILED, item, t, m] = fibre.failed
            for m in chosen:
                force = out[FORCE_N, item, t, m]
                if not elastic:
                    force = _rounded(force, rule[PULL_SHARPNESS])[0]
                out[FORCE_N, item, t, m] = constants[m, FORCE] * force


@compiled
def fibre_force(
    start: int,
    stop: int,
    activation: np.ndarray,
    fibre: np.ndarray,
    change: np.ndarray,
    constants: np.ndarray,
    tables: np.ndarray,
    rules: np.ndarray,
    force_n: np.ndarray,
) -> None:
    """Fill `force_n` with the force along the tendon, for fibres of length `fibre` that grow by `change` per frame."""
    _, frames, muscles = activation.shape
    rule = _as_tuple(rules)
    for item in _items(start, stop, muscles):
        for t in range(frames):
            for m in _muscles_of(item, start, stop, muscles):
                k = _constants_of(constants, m)
                length = fibre[item, t, m]
                force = _pull(activation[item, t, m], length, change[item, t, m] * k[SPEED], k, tables, rule)[0]
                sine = k[THICKNESS] / length
                force_n[item, t, m] = k[FORCE] * force * math.sqrt(_at_least(1 - sine * sine, 0.0))


@compiled
def contract_adjoint(
    start: int,
    stop: int,
    activation: np.ndarray,
    length_m: np.ndarray,
    constants: np.ndarray,
    tables: np.ndarray,
    rules: np.ndarray,
    elastic: bool,
    reach: np.ndarray,
    by_fibre: np.ndarray,
    by_force: np.ndarray,
    by_passive: np.ndarray,
    by_signals: np.ndarray,
    by_constants: np.ndarray,
) -> None:
    """Run `contract` backwards, for rules with a first-order velocity and no top speed.

    It fills `by_signals` (2, batch, time, muscle) with the slopes in the activation and in the length, and
    `by_constants` (batch, muscle, constant). `reach` is what `contract` gave.
    """
    _, frames, muscles = activation.shape
    rule = _as_tuple(rules)
    for item in _items(start, stop, muscles):
        chosen = _muscles_of(item, start, stop, muscles)
        totals = by_constants[item]
        owed = np.zeros(muscles)  # the slope in a fibre's length, through the next frame's speed
        for m in chosen:
            totals[m] = 0
        for t in range(frames - 1, -1, -1):
            for m in chosen:
                # The fibre's state, as in the forward pass
                k = _constants_of(constants, m)
                a = activation[item, t, m]
                r = reach[item, t, m]
                over_slack_m = length_m[item, t, m] - k[SLACK]
                stiff = over_slack_m * k[PER_OPTIMAL]
                length = _length(r, k[THICKNESS])
                change = length - _length(reach[item, max(t - 1, 0), m], k[THICKNESS])
                per_change = k[SPEED] if t else 0.0
                per_length = 1 / length
                per_optimum = 1 / (1 + k[OPTIMUM_SHIFT] * (1 - a))
                cosine, sine = r * per_length, k[THICKNESS] * per_length
                active, active_slope = look_up(tables, ACTIVE, length * per_optimum)
                of_speed, speed_slope = look_up(tables, VELOCITY, change * per_change)
                passive, passive_slope, shape, shape_slope = _passive(length, k, tables)
                force = a * active * of_speed + passive + k[DAMPING] * change * per_change
                active_stiffness = a * active_slope * per_optimum * of_speed
                viscosity = a * active * speed_slope + k[DAMPING]

                # From the outputs to `on_along`, the slope in the fibre's force along the tendon
                on_force = by_force[item, t, m] * k[FORCE]
                on_passive = by_passive[item, t, m] * k[FORCE]
                on_length = by_fibre[item, t, m] + owed[m]
                if elastic:  # the equilibrium's multiplier follows from the implicit function theorem
                    pull, pull_slope, strain, curve_slope = _tendon(stiff - r, k, tables, rule)
                    turning = sine * sine * per_length  # the cosine's slope in the reach
                    stiffness = pull_slope * k[STRAIN_PER_REACH]
                    direct = on_force * stiffness - (on_length + on_passive * passive_slope * cosine) * cosine
                    stiffness += (active_stiffness + passive_slope + viscosity * per_change) * cosine * cosine
                    stiffness += force * turning + 2 * rule[STOP] * _at_least(STOP_REACH - r, 0.0)
                    on_along = (direct - on_passive * passive * turning) / stiffness
                    on_tendon = on_force - on_along
                    totals[m, STRAIN_PER_REACH] += on_tendon * pull_slope * (stiff - r)
                    totals[m, PER_TENDON_STRAIN] += on_tendon * curve_slope * strain
                    on_stiff = on_tendon * pull_slope * k[STRAIN_PER_REACH]
                else:
                    pull, pull_slope = _rounded(force * cosine, rule[PULL_SHARPNESS])
                    on_along = on_force * pull_slope

                # From there through the fibre's curves to its length
                on_fibre = on_along * cosine
                on_cosine = on_along * force + on_passive * passive
                on_passive_curve = on_fibre + on_passive * cosine
                on_speed = on_fibre * viscosity
                on_length += on_fibre * active_stiffness + on_passive_curve * passive_slope + on_speed * per_change
                on_length -= on_cosine * cosine * per_length
                off_optimum = on_fibre * active_stiffness * length * per_optimum  # minus the slope in the optimum
                if not elastic:
                    on_stiff = (on_length * cosine + on_cosine * per_length) * _stiff_reach(stiff, rule)[1]
                owed[m] = -on_speed * per_change

                by_signals[0, item, t, m] = on_fibre * active * of_speed + off_optimum * k[OPTIMUM_SHIFT]
                by_signals[1, item, t, m] = on_stiff * k[PER_OPTIMAL]
                totals[m, PER_OPTIMAL] += on_stiff * over_slack_m
                totals[m, SLACK] -= on_stiff * k[PER_OPTIMAL]
                totals[m, THICKNESS] += on_length * sine
                totals[m, SPEED] += on_speed * change
                totals[m, DAMPING] += on_fibre * change * per_change
                totals[m, PER_PASSIVE_STRAIN] += on_passive_curve * shape_slope * (length - 1)
                totals[m, PASSIVE_SCALE] += on_passive_curve * shape
                totals[m, PASSIVE_OFFSET] += on_passive_curve
                totals[m, OPTIMUM_SHIFT] -= off_optimum * (1 - a)
                totals[m, FORCE] += by_force[item, t, m] * pull + by_passive[item, t, m] * passive * cosine


@compiled
def torque(force_n: np.ndarray, arms_m: np.ndarray, out: np.ndarray) -> None:
    """Fill `out` (frame, joint) from forces (frame, muscle) and arms (frame, muscle, joint)."""
    for frame in range(len(out)):
        for joint in range(out.shape[1]):
            total = 0.0
            for muscle in range(force_n.shape[1]):
                total += force_n[frame, muscle] * arms_m[frame, muscle, joint]
            out[frame, joint] = total


@inlined
def _extrapolated_reach(out: np.ndarray, item: int, t: int, m: int) -> float:
    """Return the reach in frame `t` on the parabola through the three frames before it."""
    last = out[REACH, item, max(t - 1, 0), m]
    second_last = out[REACH, item, max(t - 2, 0), m]
    third_last = out[REACH, item, max(t - 3, 0), m]
    return 3 * (last - second_last) + third_last


@inlined
def _begin_search(fibre: Any, guess: float, k: Numbers, rule: Numbers) -> None:
    fibre.low, fibre.high = _reach_limits(k, rule)
    fibre.stride = 2 * fibre.high
    _place(fibre, _clipped(guess, fibre.low, fibre.high), k[THICKNESS])


@inlined
def _balance(
    fibres: Any, chosen: range, unsettled: np.ndarray, constants: np.ndarray, tables: np.ndarray, rule: Numbers
) -> None:
    """Move each chosen fibre to where it pulls as hard as its tendon, or mark it as failed.

    All fibres take a step before any takes the next, since one fibre's steps would each wait for the last.
    `unsettled` is room to list the muscles that need another step.
    """
    count = 0
    for m in chosen:
        unsettled[count] = m
        count += 1
    for _ in range(_MOST_STEPS):
        for place in range(count):
            m = unsettled[place]
            _weigh(fibres[m], _constants_of(constants, m), tables, rule)
        left = 0
        for place in range(count):
            m = unsettled[place]
            done = _step(fibres[m], _constants_of(constants, m), rule)
            if not done:
                unsettled[left] = m
                left += 1
        count = left
        if count == 0:
            break
    for place in range(count):
        fibres[unsettled[place]].failed = True


@inlined
def _weigh(fibre: Any, k: Numbers, tables: np.ndarray, rule: Numbers) -> None:
    """Set the fibre's `lack`, `stiffness` and `idle` for its present reach."""
    force, length_slope, viscosity, _ = _pull(fibre.activation, fibre.length, _speed(fibre), k, tables, rule)
    pull, pull_slope, _, _ = _tendon(fibre.stiff - fibre.reach, k, tables, rule)
    per_length = 1 / fibre.length
    cosine = fibre.reach * per_length
    crushed = _at_least(STOP_REACH - fibre.reach, 0.0)
    fibre.lack = pull + rule[STOP] * crushed * crushed - force * cosine
    of_fibre = (length_slope + viscosity * fibre.speed_per_length) * cosine * cosine
    of_fibre += force * (1 - cosine * cosine) * per_length
    fibre.stiffness = of_fibre + (2 * rule[STOP] * crushed + pull_slope * k[STRAIN_PER_REACH])
    # A fibre with no force at all, on a slack tendon, is at rest anywhere.
    fibre.idle = abs(force) + abs(pull) + crushed < 1e-9


@inlined
def _step(fibre: Any, k: Numbers, rule: Numbers) -> bool:
    """Take Newton's step, or bisect if that leaves the bracket or stalls. Tell whether the search is over."""
    fibre.low = fibre.low if fibre.lack < 0 else fibre.reach
    fibre.high = fibre.reach if fibre.lack < 0 else fibre.high
    step = 0.0 if fibre.idle else fibre.lack / fibre.stiffness
    close = fibre.idle or (fibre.stiffness > 0 and abs(step) < _TOLERANCE)
    advances = fibre.low < fibre.reach + step < fibre.high and abs(step) < 0.9 * fibre.stride
    if not (close or advances):
        step = _clipped(0.5 * (fibre.low + fibre.high) - fibre.reach, -_LONGEST_BISECTION, _LONGEST_BISECTION)
    fibre.stride = abs(step)
    _place(fibre, fibre.reach + step, k[THICKNESS])
    if fibre.high - fibre.low < 1e-11:  # the bracket has closed. If it did so on a limit, it holds no equilibrium
        least, most = _reach_limits(k, rule)
        fibre.failed = fibre.low == least or fibre.high == most
        return True
    return close or step == 0


@inlined
def _reach_limits(k: Numbers, rule: Numbers) -> tuple[float, float]:
    """Return the least and the most reach, from the rules' limits on the fibre's length if they have any."""
    squared = k[THICKNESS] * k[THICKNESS]
    least = math.sqrt(_at_least(rule[SHORTEST] ** 2 - squared, 1e-12)) if rule[SHORTEST] else LEAST_REACH
    most = math.sqrt(rule[LONGEST] ** 2 - squared) if rule[LONGEST] else MOST_REACH
    return least, most


@inlined
def _place(fibre: Any, reach: float, thickness: float) -> None:
    fibre.reach = reach
    fibre.length = _length(reach, thickness)


@inlined
def _length(reach: float, thickness: float) -> float:
    return math.sqrt(reach * reach + thickness * thickness)


@inlined
def _speed(fibre: Any) -> float:
    return fibre.speed_per_length * fibre.length + fibre.past_speed


@inlined
def _pull(activation: float, length: float, speed: float, k: Numbers, tables: np.ndarray, rule: Numbers) -> Numbers:
    """Return a fibre's force, its slopes in length and in speed, and its passive part."""
    limited = _clipped(speed, -rule[TOP_SPEED], rule[TOP_SPEED])
    per_optimum = 1 / (1 + k[OPTIMUM_SHIFT] * (1 - activation))
    active, active_slope = look_up(tables, ACTIVE, length * per_optimum)
    of_speed, speed_slope = look_up(tables, VELOCITY, limited)
    passive, passive_slope, _, _ = _passive(length, k, tables)
    force = activation * active * of_speed + passive + k[DAMPING] * limited
    length_slope = activation * active_slope * per_optimum * of_speed + passive_slope
    viscosity = activation * active * speed_slope + k[DAMPING] if limited == speed else 0.0
    return force, length_slope, viscosity, passive


@inlined
def _passive(length: float, k: Numbers, tables: np.ndarray) -> Numbers:
    """Return the passive force and its slope in length, then the table's value and its scaled slope."""
    shape, slope = look_up(tables, PASSIVE, (length - 1) * k[PER_PASSIVE_STRAIN])
    slope *= k[PASSIVE_SCALE]
    return k[PASSIVE_SCALE] * shape + k[PASSIVE_OFFSET], slope * k[PER_PASSIVE_STRAIN], shape, slope


@inlined
def _tendon(elongation: float, k: Numbers, tables: np.ndarray, rule: Numbers) -> Numbers:
    """Return the tendon's force and its slope in strain, then the rounded strain and the table's slope."""
    strain, rounding = _rounded(elongation * k[STRAIN_PER_REACH], rule[TENDON_SHARPNESS])
    force, slope = look_up(tables, TENDON, strain * k[PER_TENDON_STRAIN])
    return force, slope * k[PER_TENDON_STRAIN] * rounding, strain, slope


@inlined
def _stiff_reach(stiff: float, rule: Numbers) -> tuple[float, float]:
    """Return the reach of a fibre on a stiff tendon, kept beyond the soft stop, and its slope in `stiff`."""
    if not rule[STOP]:
        return abs(stiff), 1.0
    beyond, slope = _rounded(stiff - STOP_REACH, STOP_ROUNDING)
    return STOP_REACH + beyond, slope


@inlined
def _rounded(x: float, sharpness: float) -> tuple[float, float]:
    """Return softplus, which is max(x, 0) with a round corner, and its slope."""
    if sharpness == 0:
        return x, 1.0
    value, slope = look_up(_FUNCTIONS, _SOFTPLUS, _at_least(x * sharpness, -20.0))
    if x * sharpness > 20:
        return x, slope
    return value * (1 / sharpness), slope


@inlined
def _expm1(x: float) -> float:
    """Return exp(x) - 1 from the table's value at x / 16, by doubling the argument four times."""
    value = look_up(_FUNCTIONS, _EXPM1, x * (1 / 16))[0]
    for _ in range(4):
        value *= value + 2
    return value


@inlined
def _shape_slopes(neural: float, activation: float, shape: float, per_span: float) -> tuple[float, float]:
    """Return the activation's slopes in the neural drive and in the shape. `per_span` is 1 / (exp(shape) - 1)."""
    if abs(shape) < _LINEAR_SHAPE:
        return 1 + shape * (neural - 0.5), 0.5 * neural * (neural - 1)
    return shape * (per_span + activation), neural * (per_span + activation) - activation * (1 + per_span)


@inlined
def _taps(t: int, delay: float) -> tuple[int, int, float]:
    """Return the newer and the older frame on either side of `t - delay`, and the older one's share."""
    whole = int(_clipped(delay, 0.0, 1e9))  # no delay, however wrong, may lead outside the array
    return max(t - whole, 0), max(t - whole - 1, 0), delay - whole


@inlined
def _delayed(excitation: np.ndarray, item: int, t: int, m: int, delay: float) -> float:
    newer, older, share = _taps(t, delay)
    return excitation[item, newer, m] * (1 - share) + excitation[item, older, m] * share


@inlined
def _at_least(x: float, low: float) -> float:
    """Return the greater one, or `low` if `x` is NaN."""
    return x if x > low else low


@inlined
def _clipped(x: float, low: float, high: float) -> float:
    """Return `x` within those limits, or `low` if it is NaN."""
    x = _at_least(x, low)
    return x if x < high else high


@inlined
def _items(start: int, stop: int, muscles: int) -> range:
    """Return the items of the batch that hold any element from `start` to `stop`."""
    return range(max(start // muscles, 0), (stop - 1) // muscles + 1)


@inlined
def _muscles_of(item: int, start: int, stop: int, muscles: int) -> range:
    """Return the muscles of that item that are among the elements from `start` to `stop`."""
    return range(max(start - item * muscles, 0), min(stop - item * muscles, muscles))


@inlined
def _constants_of(c: np.ndarray, m: int) -> Numbers:
    """Return one muscle's constants of contraction. Unlike a row of the array, a tuple costs nothing to hand on."""
    return c[m, 0], c[m, 1], c[m, 2], c[m, 3], c[m, 4], c[m, 5], c[m, 6], c[m, 7], c[m, 8], c[m, 9], c[m, 10], c[m, 11]


@inlined
def _as_tuple(rules: np.ndarray) -> Numbers:
    return rules[0], rules[1], rules[2], rules[3], rules[4], rules[5], rules[6]
