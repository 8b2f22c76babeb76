"""All that the search knows of the objective. A new kind of design implements these protocols.

A choice is an array of candidate numbers. `Score` numbers the candidates of its own short list
from zero, and the two models use the numbers of `Candidates`, which run through all ranks.
"""

from typing import Protocol

from ...runtime.parallel import Array, Indices


class Score(Protocol):
    """The objective of any choice from a short list of candidates. It does not communicate."""

    @property
    def trials(self) -> int:
        """How many of the largest `gains` the search checks by `values`; one if they are exact."""

    @property
    def max_evaluations(self) -> int:
        """How many evaluations of gains the restarts may spend, on choices as long as this list."""

    def values(self, choices: Indices) -> Array:
        """The objective of each row of `choices`."""

    def gains(self, chosen: Indices) -> Array:
        """What adding each candidate to `chosen` takes off the objective, or an estimate of it."""

    def exchange_gains(self, chosen: Indices) -> Array | None:
        """A row of `gains` for each slot of `chosen` left empty, or `None` if that is no faster."""


class ScoreModel(Protocol):
    """A model of the objective over all candidates, which true solves refine. It is collective."""

    def among(self, numbers: Indices) -> Score:
        """The score of a short list of candidates, the same on every rank."""

    def gains(self, chosen: Indices) -> Array:
        """Like `Score.gains`, for the candidates that this rank holds."""

    def exchange_gains(self, chosen: Indices) -> Array | None:
        """Like `Score.exchange_gains`, for the candidates that this rank holds."""

    def refine(self, numbers: Indices) -> None:
        """Make the model exact for every choice among these candidates."""


class DesignModel(Protocol):
    """The objective of devices and sensors together, as a function of either. It is collective."""

    def for_devices(self, sensors: Indices) -> ScoreModel:
        """The model of the devices, when the dials follow these sensors."""

    def for_sensors(self, devices: Indices) -> ScoreModel:
        """The model of the sensors, when they guide these devices."""
