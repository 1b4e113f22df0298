"""What is wired to a card's inputs: a circuit through its transducers, or a recording."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Protocol

import numpy as np

from flickerd.errors import InputError
from hwsim.catalog import AnyScenario
from hwsim.circuit import Circuit
from hwsim.daq.models import INPUTS, MODULES
from hwsim.draws import Floats, Integers

# A chassis takes a voltage transformer's output as it is; a card takes it through this divider.
_DIVIDER = 25
_TAPS = 32
_FRACTIONS = 2**13
_PIECE = 2048


@dataclass(frozen=True)
class Instants:
    """When samples are taken: in signal time, and in ticks of a task that began at `start_s`."""

    times_s: Floats
    ticks: Integers
    start_s: float
    asked_hz: float
    rate_hz: float


class Inputs(Protocol):
    cycle_hz: float
    """A task starts on a whole cycle of this."""

    wiring: dict[int, str]
    """What each connected input carries, in words."""

    def volts(self, inputs: list[int], instants: Instants) -> Floats: ...


class CircuitInputs:
    def __init__(self, circuit: Circuit, wiring: Mapping[str, str], gain: float = 1) -> None:
        self._circuit = circuit
        self._signals = {int(name.removeprefix("ai")): signal for name, signal in wiring.items()}
        self._scales = {k: circuit.scale(signal) / gain for k, signal in self._signals.items()}
        self.cycle_hz = circuit.scenario.mains_hz + circuit.scenario.source.offset_hz
        self.wiring = {
            k: f"{signal}, scale {self._scales[k]:g}" for k, signal in self._signals.items()
        }

    def volts(self, inputs: list[int], instants: Instants) -> Floats:
        scales: Floats = np.array([[self._scales[k]] for k in inputs])
        return self._circuit.at(instants.times_s, [self._signals[k] for k in inputs]) / scales


class ChassisInputs:
    """A card's signals, dealt in their order to the modules that measure their quantity."""

    def __init__(self, scenario: AnyScenario, wiring: Mapping[str, str]) -> None:
        waiting = [wiring[name] for name in sorted(wiring)]
        # A circuit each, since the modules look at different times.
        self._modules: list[CircuitInputs] = []
        for model in MODULES:
            current = model.measures_current
            fitting = [name for name in waiting if (scenario.terms(name)[0][1] >= 2) == current]
            wired = {f"ai{k}": n for k, n in enumerate(fitting[: model.terminals.get("ai", 0)])}
            self._modules.append(
                CircuitInputs(Circuit(scenario), wired, 1 if current else _DIVIDER)
            )
            for name in wired.values():
                waiting.remove(name)
        self.cycle_hz = self._modules[0].cycle_hz
        self.wiring = {
            INPUTS * slot + k: what
            for slot, module in enumerate(self._modules)
            for k, what in module.wiring.items()
        }

    def volts(self, inputs: list[int], instants: Instants) -> Floats:
        volts = np.empty((len(inputs), len(instants.ticks)))
        for slot in {k // INPUTS for k in inputs}:
            rows = [row for row, k in enumerate(inputs) if k // INPUTS == slot]
            times_s = instants.times_s - MODULES[slot].delay_samples / instants.rate_hz
            lines = [inputs[row] % INPUTS for row in rows]
            volts[rows] = self._modules[slot].volts(lines, replace(instants, times_s=times_s))
        return volts


class Replay:
    """A file in a loop, read as it is needed. Its values are card volts."""

    # A tenth of a second is a whole number of cycles at both 50 and 60 Hz.
    cycle_hz = 10.0

    def __init__(self, path: Path) -> None:
        import soundfile

        try:
            path.open("rb").close()
            self._file = soundfile.SoundFile(path)
        except OSError as error:
            raise InputError(f"cannot read {path}: {error.strerror}; check the path") from None
        except (soundfile.SoundFileError, TypeError):
            raise InputError(f"{path} is not a WAV file; give one to --replay") from None
        if not self._file.frames or self._file.channels > INPUTS:
            raise InputError(
                f"{path} has {self._file.frames} frames of {self._file.channels} channels; "
                f"--replay needs some samples, on {INPUTS} channels at most"
            )
        self.wiring = {k: f"channel {k} of {path.name}" for k in range(self._file.channels)}

    def volts(self, inputs: list[int], instants: Instants) -> Floats:
        rate_hz = self._file.samplerate
        if instants.asked_hz == rate_hz:
            frames = round(instants.start_s * rate_hz) + instants.ticks
            runs = np.split(frames, np.flatnonzero(np.diff(frames) > 1) + 1)
            return np.hstack([self._frames(int(run[0]), len(run))[inputs] for run in runs])
        places = instants.times_s * rate_hz
        # No piece spans much of the file, however slowly the task samples.
        cuts = np.flatnonzero(np.diff(places // 2**16) + np.diff(instants.ticks // _PIECE)) + 1
        return np.hstack([self._between(piece, inputs) for piece in np.split(places, cuts)])

    def _between(self, places: Floats, inputs: list[int]) -> Floats:
        """The band-limited waveform that the frames stand for. It aliases if sampled slowly."""
        whole, fraction = np.divmod(np.rint(places * _FRACTIONS).astype(np.int64), _FRACTIONS)
        first = int(whole[0]) - _TAPS // 2 + 1
        frames = self._frames(first, int(whole[-1] - whole[0]) + _TAPS)[inputs]
        windows = np.lib.stride_tricks.sliding_window_view(frames, _TAPS, axis=1)
        volts: Floats = np.einsum("cnt,nt->cn", windows[:, whole - whole[0]], _kernels()[fraction])
        return volts

    def _frames(self, first: int, count: int) -> Floats:
        length = self._file.frames
        needed = min(count, length)
        self._file.seek(first % length)
        frames = self._file.read(needed, always_2d=True)
        if len(frames) < needed:
            self._file.seek(0)
            frames = np.vstack([frames, self._file.read(needed - len(frames), always_2d=True)])
        return np.nan_to_num(np.resize(frames, (count, self._file.channels)).T)


@cache
def _kernels() -> Floats:
    """A Kaiser-windowed sinc for each fraction of a frame."""
    offsets = (
        np.arange(1 - _TAPS // 2, _TAPS // 2 + 1) - np.arange(_FRACTIONS)[:, None] / _FRACTIONS
    )
    window = np.i0(10 * np.sqrt(1 - (2 * offsets / _TAPS) ** 2)) / np.i0(10)
    kernels: Floats = np.sinc(offsets) * window
    return kernels
