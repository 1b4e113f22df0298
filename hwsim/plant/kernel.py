"""The compiled inner loops: a plant's steps through time, and sampling between them.

Time is in radians of the nominal mains, so an inductance is its reactance and a flux is in volts.
Every derivative is Gear's of second order, (1.5·x − 2·x₁ + 0.5·x₂) / step. It is taken at the
step's own instant, so voltage and current have no skew, and it damps what the trapezoidal rule
would leave ringing. At 256 steps a cycle it makes a reactance 0.02 % too large.

numba notices changes only to the file of a cached function, so all compiled code is in this one.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

from hwsim.draws import Floats, Integers

PASSIVE, ARC, MOTOR = range(3)
COMPENSATOR, REGULATOR, INVERTER = range(3)
GEAR = 1.5
UNSOLVED = -1

_MOST_ITERATIONS = 50
_ARC_TOLERANCE = 1e-4
# Below this speed, in per unit, a motor's load falls as the square of it, so that it can start.
_FULL_TORQUE_SPEED = 0.9
_HALF_ROOT_3 = math.sqrt(3) / 2


def _record(integers: str, reals: str, complexes: str, phases: str) -> np.dtype[np.void]:
    kinds = ((integers, "i8"), (reals, "f8"), (complexes, "c16"), (phases, "3f8"))
    return np.dtype([(name, kind) for names, kind in kinds for name in names.split()], align=True)


# Three arms, each a pole, R, L, C and an emf in series, that meet at an earthed or floating point.
# Over one step an arm is `siemens` (0 if its pole is open) behind the voltage `back_v`, and the
# star point's voltage is the sum of the arms' by `weight`.
STAR = _record(
    integers="kind bus column row is_customer is_opening",
    reals="inductor_ohm capacitor_ohm arc_v knee_a rotor_ohm decay speed torque_w per_inertia",
    complexes="flux_v earlier_flux_v",
    phases="siemens weight emf_v back_v next_a now_a earlier_a capacitor_v earlier_capacitor_v",
)
# A three-wire current source. `frame` is its phase-locked loop's unit vector, and `order_a`
# passes through two equal lags to become `drawn_a`, whose real part is active current.
CONVERTER = _record(
    integers="kind bus column row is_customer is_on follows",
    reals="peak_v limit_a lag pll_gain pll_integral_gain slip gain setpoint_v droop_ohm order_a",
    complexes="frame lagged_a drawn_a",
    phases="now_a",
)
# The supply, then the feeder. A `mutual` value is a third of the zero sequence's excess.
LINE = _record(
    integers="",
    reals="step_ohm mutual_step_ohm inductor_ohm mutual_inductor_ohm",
    complexes="",
    phases="now_a earlier_a",
)

Records = NDArray[Any]
Phases = tuple[float, float, float]
_Function = TypeVar("_Function", bound=Callable[..., Any])
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}, "nogil": True}


def _compiled(function: _Function) -> _Function:
    try:
        return cast(_Function, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:
        # Neither the package's directory nor the user's cache can be written.
        return cast(_Function, numba.njit(**_OPTIONS)(function))


def _inner(function: _Function) -> _Function:
    """Compiled into its callers, and cached with them."""
    options: dict[str, Any] = _OPTIONS | {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return cast(_Function, numba.njit(forceinline=True, **options)(function))


@_inner
def _vector(a: float, b: float, c: float) -> complex:
    """The space vector, as long as a phase's peak."""
    return complex((2 * a - b - c) * (1 / 3), (b - c) * (0.5 / _HALF_ROOT_3))


@_inner
def _phases(vector: complex) -> Phases:
    half, side = -0.5 * vector.real, _HALF_ROOT_3 * vector.imag
    return vector.real, half + side, half - side


@_inner
def _add(x: Phases, y: Phases) -> Phases:
    return x[0] + y[0], x[1] + y[1], x[2] + y[2]


@_inner
def _drawn(star: Any, bus_v: Phases) -> Phases:
    """The arms' currents at these voltages."""
    back_v, weight, siemens = star.back_v, star.weight, star.siemens
    a, b, c = bus_v[0] - back_v[0], bus_v[1] - back_v[1], bus_v[2] - back_v[2]
    point_v = weight[0] * a + weight[1] * b + weight[2] * c
    return siemens[0] * (a - point_v), siemens[1] * (b - point_v), siemens[2] * (c - point_v)


@_inner
def _beyond(line: Any, before_v: Phases, current_a: Phases) -> Phases:
    """The voltages at the far end of a line that carries this current."""
    now_a, earlier_a = line.now_a, line.earlier_a
    a = 2 * now_a[0] - 0.5 * earlier_a[0]
    b = 2 * now_a[1] - 0.5 * earlier_a[1]
    c = 2 * now_a[2] - 0.5 * earlier_a[2]
    mutual_v = line.mutual_inductor_ohm * (a + b + c)
    mutual_v -= line.mutual_step_ohm * (current_a[0] + current_a[1] + current_a[2])
    return (
        before_v[0] + mutual_v + line.inductor_ohm * a - line.step_ohm * current_a[0],
        before_v[1] + mutual_v + line.inductor_ohm * b - line.step_ohm * current_a[1],
        before_v[2] + mutual_v + line.inductor_ohm * c - line.step_ohm * current_a[2],
    )


@_inner
def _rotor_flux(star: Any, stator_a: complex, step: float) -> complex:
    """Solves dψ/dt = Rr·i − (Rr/Xm − j·speed)·ψ at the new step."""
    known = 2 * star.flux_v - 0.5 * star.earlier_flux_v + step * star.rotor_ohm * stator_a
    real, imag = GEAR + step * star.decay, step * star.speed
    flux_v: complex = known * complex(real, imag) * (1 / (real * real + imag * imag))
    return flux_v


@_inner
def _prepare(star: Any, arc_shares: Phases, step: float) -> None:
    """Sets `back_v` from the past, with the emf that the extrapolated current would give."""
    now_a, earlier_a, emf_v = star.now_a, star.earlier_a, star.emf_v
    guess_a = 2 * now_a[0] - earlier_a[0], 2 * now_a[1] - earlier_a[1], 2 * now_a[2] - earlier_a[2]
    if star.kind == ARC:
        for k in range(3):
            root_a = math.sqrt(guess_a[k] * guess_a[k] + star.knee_a * star.knee_a)
            emf_v[k] = star.arc_v * arc_shares[k] * guess_a[k] / root_a
    elif star.kind == MOTOR:
        flux_v = _rotor_flux(star, _vector(*guess_a), step)
        emf_v[0], emf_v[1], emf_v[2] = _phases(complex(-star.decay, star.speed) * flux_v)
    for k in range(3):
        held_v = (2 * star.capacitor_v[k] - 0.5 * star.earlier_capacitor_v[k]) * (1 / GEAR)
        star.back_v[k] = emf_v[k] + held_v - star.inductor_ohm * (2 * now_a[k] - 0.5 * earlier_a[k])


@_inner
def _correct_arcs(star: Any, arc_shares: Phases) -> bool:
    """One Newton step towards u = U·i/√(i² + i0²) in each arm that needs it. Says if any did."""
    corrected = False
    for k in range(3):
        current_a, arc_v = star.next_a[k], star.arc_v * arc_shares[k]
        per_a = 1 / math.sqrt(current_a * current_a + star.knee_a * star.knee_a)
        error_v = arc_v * current_a * per_a - star.emf_v[k]
        if abs(error_v) > _ARC_TOLERANCE * star.arc_v:
            slope_ohm = arc_v * star.knee_a * star.knee_a * per_a * per_a * per_a
            change_v = error_v / (1 + slope_ohm * star.siemens[k] * (1 - star.weight[k]))
            star.emf_v[k] += change_v
            star.back_v[k] += change_v
            corrected = True
    return corrected


@_inner
def _is_near_zero(current_a: float, last_a: float) -> bool:
    """Whether a current will cross zero in the next step, or has in this one."""
    return current_a * (2 * current_a - last_a) <= 0 or current_a * last_a < 0


@_inner
def _commit(star: Any, torque_share: float, step: float) -> bool:
    """Makes the solved step the present. Says whether a pole has opened, at its current's zero."""
    opened = False
    for k in range(3):
        current_a, last_a = star.next_a[k], star.now_a[k]
        held_v = (2 * star.capacitor_v[k] - 0.5 * star.earlier_capacitor_v[k]) * (1 / GEAR)
        star.earlier_capacitor_v[k] = star.capacitor_v[k]
        star.capacitor_v[k] = held_v + star.capacitor_ohm * current_a
        star.earlier_a[k], star.now_a[k] = last_a, current_a
        if star.is_opening and star.siemens[k] > 0 and _is_near_zero(current_a, last_a):
            star.siemens[k] = 0
            opened = True
    if star.kind == MOTOR:
        stator_a = _vector(star.now_a[0], star.now_a[1], star.now_a[2])
        star.flux_v, star.earlier_flux_v = _rotor_flux(star, stator_a, step), star.flux_v
        air_gap_w = 1.5 * (star.flux_v.conjugate() * stator_a).imag
        running = star.speed * (1 / _FULL_TORQUE_SPEED)
        load_w = star.torque_w * torque_share * min(running * abs(running), 1.0)
        star.speed += star.per_inertia * (air_gap_w - load_w)
    return opened


@_inner
def _control(unit: Any, bus_v: complex, followed_a: complex, share: float, turn: complex) -> None:
    """Sets a converter's current for the next step from what it measures at this one."""
    seen_v = bus_v * unit.frame.conjugate()
    if not unit.is_on:
        order_a = 0.0
    elif unit.kind == COMPENSATOR:
        order_a = -unit.gain * (followed_a * unit.frame.conjugate()).imag
    elif unit.kind == REGULATOR:
        error_v = unit.setpoint_v - seen_v.real - unit.droop_ohm * unit.order_a
        order_a = unit.order_a + unit.gain * error_v
    else:
        order_a = -unit.gain * share / max(seen_v.real, 0.1 * unit.peak_v)
    unit.order_a = order_a = min(max(order_a, -unit.limit_a), unit.limit_a)
    wanted_a = complex(order_a, 0) if unit.kind == INVERTER else complex(0, order_a)
    unit.drawn_a += unit.lag * (unit.lagged_a - unit.drawn_a)
    unit.lagged_a += unit.lag * (wanted_a - unit.lagged_a)

    error_rad = seen_v.imag / unit.peak_v
    unit.slip += unit.pll_integral_gain * error_rad
    frame = unit.frame * turn * complex(1, unit.slip + unit.pll_gain * error_rad)
    unit.frame = frame * (1.5 - 0.5 * (frame.real * frame.real + frame.imag * frame.imag))
    unit.now_a[0], unit.now_a[1], unit.now_a[2] = _phases(unit.drawn_a * unit.frame)


@_compiled
def advance(
    lines: Records,
    stars: Records,
    converters: Records,
    coupling: Floats,
    drive: Floats,
    waves: Floats,
    first: int,
    end: int,
    step: float,
) -> int:
    """Solves the steps from `first`, until `end` or until a pole opens. Gives the next step.

    `drive` is (rows, steps). `waves` is (steps, columns): v1, v2, i and each part's current, with
    three phases each. `coupling`, (6, 6), gives both buses' voltages from those that they would
    have if every arm drew only the current due to its `back_v`.
    """
    turn, zero = complex(math.cos(step), math.sin(step)), (0.0, 0.0, 0.0)
    supply, feeder = lines[0], lines[1]
    for n in range(first, end):
        for s in range(len(stars)):
            star = stars[s]
            row = star.row if star.kind == ARC else 0
            _prepare(star, (drive[row, n], drive[row + 1, n], drive[row + 2, n]), step)

        for iteration in range(_MOST_ITERATIONS + 1):
            if iteration == _MOST_ITERATIONS:
                return UNSOLVED
            supply_a = feeder_a = zero
            for s in range(len(stars)):
                current_a = _drawn(stars[s], zero)
                supply_a = _add(supply_a, current_a)
                if stars[s].bus:
                    feeder_a = _add(feeder_a, current_a)
            for s in range(len(converters)):
                unit = converters[s]
                current_a = unit.now_a[0], unit.now_a[1], unit.now_a[2]
                supply_a = _add(supply_a, current_a)
                if unit.bus:
                    feeder_a = _add(feeder_a, current_a)
            u1 = _beyond(supply, (drive[0, n], drive[1, n], drive[2, n]), supply_a)
            u2 = _beyond(feeder, u1, feeder_a)
            for k in range(6):
                waves[n, k] = (
                    coupling[k, 0] * u1[0] + coupling[k, 1] * u1[1] + coupling[k, 2] * u1[2]
                ) + (coupling[k, 3] * u2[0] + coupling[k, 4] * u2[1] + coupling[k, 5] * u2[2])
            corrected = False
            for s in range(len(stars)):
                star = stars[s]
                at = 3 * star.bus
                bus_v = waves[n, at], waves[n, at + 1], waves[n, at + 2]
                star.next_a[0], star.next_a[1], star.next_a[2] = _drawn(star, bus_v)
                if star.kind == ARC:
                    row = star.row
                    shares = drive[row, n], drive[row + 1, n], drive[row + 2, n]
                    corrected |= _correct_arcs(star, shares)
            if not corrected:
                break

        opened = False
        supply_a = feeder_a = customer_a = zero
        for s in range(len(stars) + len(converters)):
            if s < len(stars):
                star = stars[s]
                opened |= _commit(star, drive[star.row, n], step)
                current_a = star.now_a[0], star.now_a[1], star.now_a[2]
                bus, column, is_customer = star.bus, star.column, star.is_customer
            else:
                unit = converters[s - len(stars)]
                current_a = unit.now_a[0], unit.now_a[1], unit.now_a[2]
                bus, column, is_customer = unit.bus, unit.column, unit.is_customer
                followed_a = 0j
                for f in range(len(stars)):
                    if unit.follows >> f & 1:
                        star = stars[f]
                        followed_a += _vector(star.now_a[0], star.now_a[1], star.now_a[2])
                vector_v = _vector(waves[n, 3 * bus], waves[n, 3 * bus + 1], waves[n, 3 * bus + 2])
                _control(unit, vector_v, followed_a, drive[unit.row, n], turn)
            waves[n, column], waves[n, column + 1], waves[n, column + 2] = current_a
            supply_a = _add(supply_a, current_a)
            if bus:
                feeder_a = _add(feeder_a, current_a)
            if is_customer:
                customer_a = _add(customer_a, current_a)
        for k in range(3):
            waves[n, 6 + k] = customer_a[k]
            supply.earlier_a[k], supply.now_a[k] = supply.now_a[k], supply_a[k]
            feeder.earlier_a[k], feeder.now_a[k] = feeder.now_a[k], feeder_a[k]
        if opened:
            return n + 1
    return end


@_compiled
def sample(waves: Floats, places: Floats, columns: Integers, values: Floats, first: int) -> None:
    """Cubic interpolation of `waves`, (steps, columns), into `values[:, first:]`.

    Each place counts steps, and lies from 1 to before the last step but one.
    """
    for n in range(len(places)):
        at = min(max(int(places[n]), 1), len(waves) - 3)
        x = places[n] - at
        inner, outer = x * (x - 1) * (1 / 6), (x + 1) * (x - 2) * 0.5
        for row in range(len(columns)):
            column = columns[row]
            values[row, first + n] = inner * (
                (2 - x) * waves[at - 1, column] + (x + 1) * waves[at + 2, column]
            ) + outer * ((x - 1) * waves[at, column] - x * waves[at + 1, column])
