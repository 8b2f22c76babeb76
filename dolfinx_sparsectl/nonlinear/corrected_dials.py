"""Static dials whose program is fitted to the best dials of samples of the nonlinear PDE.

The program keeps its Hessian and its limits. Each sample tells the load at which the program would
give that sample's best dials, and what the sensors show there. What these differ by from the
linearisation's is fitted by an affine function of the sources. So the law stays as it is for a
linear PDE, and for known snapshots that span their modes it becomes the best of all.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from ..hardware.carry import carry_hardware
from ..hardware.installation import Installation
from ..hardware.part_tables import described_parts
from ..laws.outcome import SAMPLES
from ..laws.projection import projections_of
from ..laws.record import LawRecord
from ..linalg.tall import inner
from ..online.bounded_qp import minimise
from ..reduction.operating import relinearised, settled_under
from ..reduction.range_finder import NoiseMap
from ..runtime.parallel import Array, on_root
from ..solvers.static.distribution import Distribution, principal_root
from ..solvers.static.estimation import innovations
from ..static.dial_law import DialLaw
from ..static.dial_program import DialProgram
from .best_dials import DialOptimiser
from .design_samples import design_samples


def corrected_dials(record: LawRecord) -> LawRecord:
    """The same devices and sensors with corrected laws, at their own mean states. Collective.

    The summary has the new moments of the dials, but still the old costs.
    """
    installed, setup = record.installation, record.setup
    assert installed is not None and setup is not None
    laws, moments = [], []
    for index, law in enumerate(record.laws):
        assert isinstance(law, DialLaw)
        own, saturation = _corrected(installed, index, law)
        laws.append(own)
        moments.append((own.program.mean, own.program.variance, saturation))
    summary = replace(record.summary, **described_parts(installed, moments))
    loads = [installed.load_of(index, law.program.mean) for index, law in enumerate(laws)]
    setup = relinearised(setup, settled_under(setup, loads))
    installed = carry_hardware(installed.parts, setup)
    return replace(record, summary=summary, laws=laws, setup=setup, installation=installed)


def _corrected(installed: Installation, index: int, law: DialLaw) -> tuple[DialLaw, Array]:
    """The law of one scenario, and how often each of its dials is at a limit."""
    setup, program = installed.catalogue.setup, law.program
    discrete, comm, dials = setup.discrete[index], setup.nodes.comm, len(program.load)
    noise, samples = NoiseMap(discrete.response), design_samples(setup, index, responds=True)
    # A column for each entry of δ and of the innovation, and a row of those for each sample.
    pairs = zip(law.projections, law.signals, strict=True)
    functionals = [np.hstack([projection.functionals, own]) for projection, own in pairs]
    columns = noise.on_noise(functionals, dials + len(program.readings))
    linear = inner(comm, samples.draws.noise, columns)

    optima = DialOptimiser(installed, index, program).optima(samples.draws, linear[:, :dials])
    true = np.array([program.hessian @ own.wanted - own.slope - program.load for own in optima])
    if len(program.readings):
        seen = inner(comm, np.hstack([own.state for own in optima]), installed.reads(index))
        expected = (
            program.readings + np.array([own.dials for own in optima]) @ program.feedthrough.T
        )
        true = np.hstack([true, seen - expected])
    # An outcome counts as much as a wrong dial costs in it.
    scale = np.diag(program.hessian)
    roots = np.sqrt([[np.mean(np.diag(own.hessian) / scale)] for own in optima])
    amplitudes = samples.amplitudes
    fit = on_root(
        comm, lambda: np.linalg.lstsq(roots * amplitudes, roots * (true - linear), 1e-8)[0]
    )

    leading = [own[:, : len(fit) - 1] for own in samples.functionals]
    functionals = [own + more @ fit[1:] for own, more in zip(functionals, leading, strict=True)]
    columns = noise.on_noise(functionals, fit.shape[1])
    rests = true - linear - amplitudes @ fit
    # What the amplitudes leave out may still pass from the readings to the dials.
    covariance = inner(comm, columns, columns)
    covariance += bool(len(program.readings)) * rests.T @ rests / len(rests)
    root = on_root(comm, partial(principal_root, covariance))
    distribution = comm.bcast(noise.distribution(columns))
    program, saturation = on_root(comm, partial(_refitted, program, fit[0], root, distribution))
    projections = projections_of(discrete, [own[:, :dials] for own in functionals])
    signals = [own[:, dials:] for own in functionals]
    return replace(law, projections=projections, program=program, signals=signals), saturation


def _refitted(
    program: DialProgram, mean: Array, root: Array, distribution: Distribution
) -> tuple[DialProgram, Array]:
    """The program for δ and an innovation with a new mean and covariance, and its saturation."""
    assert program.noise is not None
    dials, gain = len(program.load), program.gain
    if len(program.readings):
        unit, seen = innovations(root[dials:], program.noise)
        gain = root[:dials] @ seen.T @ unit
        distribution = distribution.mapped(
            np.hstack([np.zeros((dials, dials)), gain]), gain * program.noise
        )
    load = program.load + mean[:dials]
    drawn = minimise(program.hessian, load + distribution.draw(SAMPLES, (0,)), program.limits)[0]
    refitted = replace(
        program,
        load=load,
        readings=program.readings + mean[dials:],
        gain=gain,
        mean=drawn.mean(axis=0),
        variance=drawn.var(axis=0),
        sensitivity=root[dials:],
        load_sensitivity=root[:dials],
    )
    return refitted, program.limits.reached(drawn).mean(axis=0)
