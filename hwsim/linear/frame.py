"""The solution of one phase over a few seconds, which can then be sampled at any instants.

Nothing is integrated step by step. Between two switchings the network is linear, so a waveform is
the forced response, found by FFT of the smooth envelopes, plus decaying exponentials that keep the
inductors' flux continuous. A stiff branch therefore cannot ring, and the rate of sampling changes
nothing but what aliases.
"""

import math
from collections.abc import Callable
from functools import cache

import numpy as np
from scipy import fft, sparse

from hwsim.draws import Complexes, Floats, Integers
from hwsim.linear.envelopes import Drive, TimeGrid, drives, grid_rate_hz
from hwsim.linear.network import Network
from hwsim.linear.switching import segments
from hwsim.scenario import Scenario

FRAME_S = 14
_TAPER_S = 0.5
# Switchings this long before a frame still reach into it.
_MEMORY_S = 1.0
_SPAN_S = round(FRAME_S + _MEMORY_S + 2 * _TAPER_S)
# Outside these voltages, in per unit, a constant-power load behaves as an impedance.
_REGULATED_PU = (0.7, 1.3)
_POWER_ITERATIONS = 5


class Frame:
    def __init__(
        self, scenario: Scenario, phase: int, index: int, network: Callable[[int], Network]
    ) -> None:
        start_s = index * FRAME_S
        self._scenario = scenario
        self._hz = scenario.mains_hz + scenario.source.offset_hz
        self._grid = TimeGrid(start_s - _MEMORY_S - _TAPER_S, _SPAN_S, grid_rate_hz(scenario))
        self._segments = segments(scenario, phase, start_s - _MEMORY_S, start_s + FRAME_S)
        positions, self._network_of = np.unique(self._segments.position, return_inverse=True)
        self._networks = [network(int(position)) for position in positions]

        by_order = drives(scenario, phase, self._grid, network(0))
        if any(load.constant_power for load in scenario.load):
            self._hold_power(by_order[1], network(0))
        self._envelopes = {order: self._solve(order, drive) for order, drive in by_order.items()}
        switched = len(self._segments.start_s) > 1 and scenario.load and scenario.mode == "time"
        self._free = self._free_response() if switched else None

    def at(self, times_s: Floats) -> Floats:
        """One row for each instant, and one column for each output."""
        segment = self._segments.at(times_s)
        values = self._forced(times_s, segment)
        if self._free is not None:
            tau_s, weights = self._free
            since_s = np.maximum(times_s - self._segments.start_s[segment], 0)
            near = np.flatnonzero(since_s < 30 * tau_s.max())
            decay = _decay(since_s[near], tau_s[segment[near]])
            values[near] += np.einsum("nom,nm->no", weights[segment[near]], decay)
        return values

    def _solve(self, order: float, drive: Drive) -> Complexes:
        """Output phasors on the grid as though each network had always been in place."""
        per_hz = 1 / self._scenario.mains_hz
        if self._scenario.mode == "phasor":
            at = np.array([order * self._hz * per_hz])
            solved = [net.respond(at, drive.source_v, drive.drawn_a) for net in self._networks]
        else:
            taper = _taper(self._grid.rate_hz)
            at = (order * self._hz + fft.fftfreq(len(taper), 1 / self._grid.rate_hz)) * per_hz
            source_v = fft.fft(drive.source_v * taper)
            drawn_a = {k: fft.fft(current * taper) for k, current in drive.drawn_a.items()}
            solved = [fft.ifft(net.respond(at, source_v, drawn_a)) for net in self._networks]
        return np.ascontiguousarray(np.concatenate(solved, axis=1).T)

    def _forced(self, times_s: Floats, segment: Integers) -> Floats:
        grid, count = self._grid, len(times_s)
        points = grid.span_s * grid.rate_hz
        since_s = times_s - grid.start_s
        place = since_s * grid.rate_hz
        whole = place.astype(np.int32)
        columns = (whole + self._network_of[segment] * points)[:, None] + np.arange(-1, 3)
        interpolate = sparse.csr_array(
            (cubic_weights(place - whole).ravel(), columns.ravel(), np.arange(0, 4 * count + 1, 4)),
            shape=(count, points * len(self._networks)),
        )
        shift_rad = self._segments.shift_rad[segment]
        values = np.zeros((self._envelopes[1].shape[1], count))
        for order, envelope in self._envelopes.items():
            hz = order * self._hz
            angle = 2 * np.pi * (hz * since_s + hz * grid.start_s % 1) + order * shift_rad
            parts = (interpolate @ envelope.view(np.float64)).T
            values += parts[::2] * np.sin(angle) + parts[1::2] * np.cos(angle)
        values *= self._segments.level[segment]
        return values.T

    def _free_response(self) -> tuple[Floats, Floats]:
        """For each segment, its time constants and the weight of each mode in each output."""
        modes = [network.modes for network in self._networks]
        tau_s = np.array([m.tau_s for m in modes])[self._network_of]
        outputs = np.array([m.outputs for m in modes])[self._network_of]
        from_jump = np.array([m.from_jump for m in modes])[self._network_of[1:]]
        start_s = self._segments.start_s
        after = np.arange(1, len(start_s))
        jump = self._forced(start_s[1:], after - 1) - self._forced(start_s[1:], after)
        size = from_jump @ jump[:, 2:, None]
        carry = from_jump @ outputs[:-1, 2:] * _decay(np.diff(start_s), tau_s[:-1])[:, None]
        # size[n] += carry[n] @ size[n - 1], for all n, by doubling the reach.
        reach = 1
        while reach < len(size) and np.abs(carry[reach:]).max() > 1e-12:
            size[reach:] += carry[reach:] @ size[:-reach]
            carry[reach:] = carry[reach:] @ carry[:-reach]
            reach *= 2
        return tau_s, outputs * np.insert(size, 0, 0, axis=0).transpose(0, 2, 1)

    def _hold_power(self, drive: Drive, usual: Network) -> None:
        """Adds the current that brings each constant-power load back to its usual power."""
        from scipy.signal import lfilter

        times_s, rate_hz = self._grid.times_s, self._grid.rate_hz
        segment = self._segments.at(times_s)
        rows = self._network_of[segment] * len(times_s) + np.arange(len(times_s))
        held = np.arange(len(times_s)).clip(
            round(_TAPER_S * rate_hz), len(times_s) - round(_TAPER_S * rate_hz)
        )
        peak_v = math.sqrt(2) * self._scenario.source.voltage_v
        for _ in range(_POWER_ITERATIONS):
            solved = self._solve(1, drive)[rows[held]]
            for k, load in enumerate(self._scenario.load):
                if load.constant_power is None:
                    continue
                bus = int(load.bus == "v2")
                pu = np.abs(solved[:, bus] / usual.per_volt[bus]) / peak_v
                wanted = (pu * self._segments.level[segment]).clip(*_REGULATED_PU) ** -2 - 1
                # Two poles, so that the current has no corner for the FFT to ring on.
                pole = math.exp(-2 / (load.constant_power.response_s * rate_hz))
                extra = lfilter([(1 - pole) ** 2], [1, -2 * pole, pole**2], wanted)
                drive.drawn_a[k] = extra * drive.source_v * usual.per_volt[2 + k]


def _decay(since_s: Floats, tau_s: Floats) -> Floats:
    return np.exp(-np.minimum(since_s[:, None] / tau_s, 60))


def cubic_weights(x: Floats) -> Floats:
    """Lagrange's weights for the points at -1, 0, 1 and 2."""
    inner, outer = x * (x - 1) / 6, (x + 1) * (x - 2) / 2
    return np.stack([inner * (2 - x), outer * (x - 1), -outer * x, inner * (x + 1)], axis=1)


@cache
def _taper(rate_hz: int) -> Floats:
    """Fades the span in and out so gently that the network does not notice."""
    count = round(_TAPER_S * rate_hz)
    ramp = np.array([(1 + math.erf(x)) / 2 for x in np.linspace(-4.5, 4.5, count)])
    return np.concatenate([ramp, np.ones(_SPAN_S * rate_hz - 2 * count), ramp[::-1]])
