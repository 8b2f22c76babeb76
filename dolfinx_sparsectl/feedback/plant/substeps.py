"""How many time steps a period needs, and the random loads over each."""

import numpy as np

from ...linalg.noise import Keys, white_noise
from ...linalg.scalars import Scalars
from ...linalg.tall import inner, row_dots
from ...reduction.range_finder import NoiseMap
from ...response.pencil import Pencil
from ...runtime.parallel import Array, total
from ...runtime.progress import warn
from ..dynamics import Dynamics

# The steps in a period, for a PDE of first and of second order. With the latter, a mode at half
# the Nyquist frequency keeps its frequency to 0.1%.
_FEWEST = (6, 12)

# A load is followed if it has so many steps for each correlation time or radian. A faster one is
# replaced by its mean over each step.
STEPS_PER_CHANGE = 3

# That is enough once the PDE's response at the rate of the steps is this share of its largest.
_UNRESOLVED = 0.01

# The error in a period of a mode that grows or rings, and the constant in the scheme's error.
_MODE_ERROR, _ERROR_CONSTANT = 3e-3, 0.04

_MOST_STEPS = 2048


def poles_of(pencil: Pencil) -> list[complex]:
    """For each source, the exponent of its correlation in time."""
    pairs = zip(pencil.transient.correlation_times, pencil.transient.frequencies, strict=True)
    return [-1 / time + 2j * np.pi * frequency for time, frequency in pairs if time]


def count_steps(
    dynamics: Dynamics, reads: Array, derivatives: Array, fewest: int | None = None
) -> int:
    """The steps of one period, with a warning if the most that we take are too few. Collective."""
    pencil = dynamics.pencil
    exponents = dynamics.eigenvalues * pencil.period
    # Over a period a mode is off by `c |λT|³/n²` of the size that it reaches, until it has decayed.
    sizes = np.exp(np.minimum(exponents.real, 50)) * abs(exponents) ** 3
    ringing = abs(exponents.imag) > abs(exponents.real)
    sizes = np.where(ringing, np.maximum(sizes, abs(exponents) ** 2), sizes)
    needed = np.sqrt(_ERROR_CONSTANT / _MODE_ERROR * np.max(sizes, initial=0))
    steps = int(max(fewest or _FEWEST[len(pencil.matrices) - 2], np.ceil(needed)))
    for source, pole in enumerate(poles_of(pencil)):
        followed = int(np.ceil(STEPS_PER_CHANGE * abs(pole) * pencil.period))
        if followed > max(steps, 4 * _FEWEST[-1]):
            followed = _enough(pencil, source, abs(pole), reads, derivatives, steps, followed)
        steps = max(steps, followed)
    if steps > _MOST_STEPS:
        message = (
            f"simulate takes {_MOST_STEPS:,} time steps in a period, which are too few for loads "
            "or modes that are so fast. Its cost and its readings may be far off."
        )
        warn(pencil.comm, message)
    return min(steps, _MOST_STEPS)


def _enough(
    pencil: Pencil,
    source: int,
    pace: float,
    reads: Array,
    derivatives: Array,
    steps: int,
    most: int,
) -> int:
    """From `steps` up, the first number beyond whose rate a fast load hardly moves the PDE."""
    noise = NoiseMap(pencil.response, source)
    loads = noise.loads(white_noise(noise.keys, 12, 4))

    def variances(shift: float, states: Array) -> Array:
        """Those of the tracked state and of each reading, from the frequencies near a shift."""
        tracked = total(pencil.comm, row_dots(states, pencil.response.weigh(states)))
        read = np.sum(inner(pencil.comm, reads, states) ** 2, axis=1) * shift ** (2 * derivatives)
        return np.append(tracked, read) * shift / (pace**2 + shift**2)

    peaks = np.max([variances(s, pencil.solve(s, loads)) for s in pencil.shifts[1:]], axis=0)
    while steps < min(most, 2 * _MOST_STEPS):
        shift = 2 * steps / pencil.period
        if not np.any(
            variances(shift, pencil.factorised(shift)[0].apply(loads)) > _UNRESOLVED * peaks
        ):
            break
        steps *= 2
    return min(steps, most)


class LoadProcess:
    """The white noise of one source as an Ornstein–Uhlenbeck process, sampled by its exact law.

    It starts at its mean. One that never changes is drawn at the start.

    Args:
        keys: The key of each of this rank's entries.
        pole: The exponent of its correlation in time.
        stages: The times from each stage of a step to the next.
        seed: The seed of the run.
    """

    def __init__(self, keys: Keys, pole: complex, stages: Array, seed: int) -> None:
        self._keys, self._pole = keys, pole
        self._stages, self._seed = stages, seed
        self._draws = 0
        self._value = np.zeros(len(keys), complex) if pole.real else self._normals(1)[:, 0]

    def _normals(self, count: int) -> Scalars:
        columns = count * (1 + bool(self._pole.imag))
        fresh = white_noise(self._keys, (10, self._seed, self._draws), columns)
        self._draws += 1
        return fresh[:, :count] + 1j * fresh[:, -count:]

    def at_stages(self, steps: int) -> Array:
        """The values at both stages of the next steps, or for a fast load each step's mean."""
        pole, length = self._pole, self._stages.sum()
        values = self._normals(2 * steps)
        if STEPS_PER_CHANGE * abs(pole) * length <= 1 + 1e-9:
            for column, time in zip(values.T, np.tile(self._stages, steps), strict=True):
                column *= np.sqrt(-np.expm1(2 * pole.real * time))
                column += np.exp(pole * time) * self._value
                self._value = column.copy()
            return np.asfortranarray(values.real)
        # Over a step, the change of the value is the pole times its integral, plus the noise's.
        kept, variance = np.exp(pole * length), -2 * pole.real * length
        shared = -2 * pole.real * (kept - 1) / pole / np.sqrt(variance) if variance else 0.0
        own = np.sqrt(max(1 - abs(kept) ** 2 - abs(shared) ** 2, 0))
        for first, second in zip(values.T[::2], values.T[1::2], strict=True):
            value = kept * self._value + shared * first + own * second
            second[:] = first[:] = (value - self._value - np.sqrt(variance) * first) / (
                pole * length
            )
            self._value = value
        return np.asfortranarray(values.real)
