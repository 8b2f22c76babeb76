"""Actuator placement and optimal control under uncertain loads, for DOLFINx."""

from importlib.util import find_spec as _find_spec

_missing = [name for name in ("dolfinx", "mpi4py", "petsc4py", "slepc4py") if not _find_spec(name)]
if _missing:
    raise ImportError(
        f"dolfinx_sparsectl needs DOLFINx, PETSc and SLEPc, but found no {', '.join(_missing)}. "
        "On Linux x86-64, run `pip install '.[binary]'` in its source folder. Elsewhere, install "
        "fenics-dolfinx, petsc4py and slepc4py with conda or Spack, or Debian's "
        "python3-dolfinx-real and python3-slepc4py."
    )

# The wheel stack needs MPI loaded before DOLFINx and PETSc.
from mpi4py import MPI as _MPI  # noqa: F401

from .api.place import budget_curve, place
from .api.saves import load
from .api.solve import path, solve, solve_deterministic
from .domain import Domain, read_mesh
from .evaluation.evaluation import Evaluation
from .evaluation.loop_margins import Margins
from .evaluation.simulation import Simulation
from .online.controller import Controller
from .problem.control_problem import ControlProblem
from .problem.hardware import Actuators, Sensors
from .problem.horizon import Horizon
from .problem.nonlinear_problem import NonlinearControlProblem
from .problem.scenarios import Scenarios
from .reduction.reduce import ReducedModel, reduce
from .reduction.spectrum import Lanczos, Randomized
from .results.control_law import ControlLaw
from .results.path import SolutionPath
from .results.result import Result
from .runtime.errors import ConvergenceWarning, InputError, SolverError
from .runtime.threads import limit_threads as _limit_threads
from .solvers.price.projected import ProjectedNIRLS
from .solvers.price.reweighting import IRLS, NIRLS
from .uncertainty.coefficient import RandomCoefficient
from .uncertainty.dirichlet import DirichletField, RandomDirichlet
from .uncertainty.elliptic import EllipticField
from .uncertainty.loads import RandomLoads
from .uncertainty.matern import MaternField
from .uncertainty.sampled import SampledField
from .version import __version__

__all__ = [
    "IRLS",
    "NIRLS",
    "Actuators",
    "ControlLaw",
    "ControlProblem",
    "Controller",
    "ConvergenceWarning",
    "DirichletField",
    "Domain",
    "EllipticField",
    "Evaluation",
    "Horizon",
    "InputError",
    "Lanczos",
    "Margins",
    "MaternField",
    "NonlinearControlProblem",
    "ProjectedNIRLS",
    "RandomCoefficient",
    "RandomDirichlet",
    "RandomLoads",
    "Randomized",
    "ReducedModel",
    "Result",
    "SampledField",
    "Scenarios",
    "Sensors",
    "Simulation",
    "SolutionPath",
    "SolverError",
    "__version__",
    "budget_curve",
    "load",
    "path",
    "place",
    "read_mesh",
    "reduce",
    "solve",
    "solve_deterministic",
]

_limit_threads()
