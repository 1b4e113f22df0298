"""The circuit with its switches in one position: a linear network with a closed-form response.

Each load is R + L beside a current source. Outputs are v1, v2 and each load's current.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from flickerd.errors import InputError
from hwsim.draws import Complexes, Floats
from hwsim.scenario import Scenario

LONGEST_TIME_CONSTANT_S = 0.15
_INSTANT_S = 1e-9


@dataclass(frozen=True)
class Modes:
    """The free response: `outputs @ (size * exp(-t / tau_s))`, one mode for each load."""

    tau_s: Floats
    outputs: Floats
    from_jump: Floats
    """Sizes that carry the flux across a jump in the currents of the forced response."""


class Network:
    def __init__(self, scenario: Scenario, position: int = 0) -> None:
        """Bit 0 of `position` switches the source's impedance, and bit k + 1 steps load k."""
        source = scenario.source
        self._omega = 2 * np.pi * scenario.mains_hz
        self._source = complex(
            *(source.switching.ohm if source.switching and position & 1 else source.ohm)
        )
        self._feeder = scenario.line_ohm
        self._beyond = [load.bus == "v2" for load in scenario.load]
        self._loads: dict[int, complex] = {}
        for k, load in enumerate(scenario.load):
            ohm = load.step.ohm if load.step and position >> (k + 1) & 1 else load.ohm
            if ohm != "open":
                self._loads[k] = complex(*ohm)

    def respond(
        self, order: Floats, source_v: Complexes, drawn_a: Mapping[int, Complexes]
    ) -> Complexes:
        """Phasors of the outputs, at frequencies given as multiples of the mains frequency."""
        source, feeder = (z.real + 1j * z.imag * order for z in (self._source, self._feeder))
        siemens = {k: 1 / (z.real + 1j * z.imag * order) for k, z in self._loads.items()}
        y1, y2, j1, j2 = (
            sum(value for k, value in values.items() if self._beyond[k] == beyond)
            for values in (siemens, drawn_a)
            for beyond in (False, True)
        )
        divider = 1 / (1 + feeder * y2)
        out = np.zeros((2 + max(len(self._beyond), 1), len(source_v)), complex)
        out[0] = (source_v - source * (j1 + j2 * divider)) / (1 + source * (y1 + y2 * divider))
        out[1] = (out[0] - feeder * j2) * divider
        for k, y in siemens.items():
            out[2 + k] = y * out[int(self._beyond[k])] + drawn_a.get(k, 0)
        return out

    @cached_property
    def per_volt(self) -> Complexes:
        """The outputs at the mains frequency, for each volt of the source."""
        return self.respond(np.ones(1), np.ones(1, complex), {})[:, 0]

    def thevenin_ohm(self, k: int) -> complex:
        """What load k sees at its terminals: the supply in parallel with the other loads."""
        if not self._beyond:
            return self._source + self._feeder
        out = self.respond(np.ones(1), np.zeros(1, complex), {k: np.ones(1, complex)})[:, 0]
        return complex(-out[int(self._beyond[k])] / out[2 + k])

    @cached_property
    def modes(self) -> Modes:
        count, closed = len(self._beyond), list(self._loads)
        beyond = np.array(self._beyond, float)
        drops = np.array([np.full(count, self._source), self._source + self._feeder * beyond])
        mesh = drops[beyond.astype(int)]
        mesh[closed, closed] += np.array(list(self._loads.values()))
        henry = mesh.imag / self._omega
        square = np.ix_(closed, closed)
        whiten = np.linalg.inv(np.linalg.cholesky(mesh.real[square]))
        found_s, vectors = np.linalg.eigh(whiten @ henry[square] @ whiten.T)
        if found_s.max(initial=0) > LONGEST_TIME_CONSTANT_S:
            raise InputError(
                f"a loop of the circuit has L/R = {found_s.max():.2g} s, and at most "
                f"{LONGEST_TIME_CONSTANT_S} s is simulated; add resistance to the loads"
            )
        lasting = np.flatnonzero(found_s > _INSTANT_S)
        tau_s, currents = np.full(count, _INSTANT_S), np.zeros((count, count))
        tau_s[lasting] = found_s[lasting]
        currents[np.ix_(closed, list(lasting))] = (whiten.T @ vectors)[:, lasting]
        volts = drops.imag / self._omega @ currents / tau_s - drops.real @ currents
        return Modes(tau_s, np.vstack([volts, currents]), currents.T @ henry / tau_s[:, None])
