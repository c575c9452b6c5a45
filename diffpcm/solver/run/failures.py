"""This module turns the status of a failed solve into an error that names the cause."""

from jaxtyping import Array

from diffpcm.backend.programs import Program
from diffpcm.core.component import check
from diffpcm.core.errors import InputError
from diffpcm.core.precision import common_precision
from diffpcm.core.tracing import Flag
from diffpcm.problem.clock import from_start
from diffpcm.problem.functions import periods_in
from diffpcm.problem.material_regions import melting
from diffpcm.problem.problem import Problem
from diffpcm.problem.result import SolveError, Status
from diffpcm.solver.meshes.discretise import Resolution, discretise
from diffpcm.solver.meshes.restarts import OTHER_NODES


def raise_if_failed(
    code: Array | int, problem: Problem | None = None, is_resumed: bool = False
) -> None:
    """Raise if a solve has failed. `problem` has passed its checks as it was given."""
    status = Status(int(code))
    if status == Status.INVALID_INPUT and is_resumed:
        raise InputError(OTHER_NODES)
    if status == Status.INVALID_INPUT and problem is not None:
        rounded = common_precision(from_start(problem)[0])
        try:
            check(rounded)
        except InputError as error:
            raise InputError(f"Once rounded to float32, {error} Use float64.") from None
        if melting(problem) and not _enthalpy_rises(rounded):
            raise InputError(
                "material.latent_heat is too small for so wide a melting range with unequal "
                "specific heats: enthalpy would fall as temperature rises. Narrow the range or "
                "raise it."
            )
        raise InputError(
            "An input lies so close to the limit of its range that it passes it once rounded. "
            "Move it a little, or use float64."
        )
    if status == Status.STEP_LIMIT and periods_in(problem):
        raise SolveError(
            f"{status.message} But in surroundings that repeat, a goal may never be met. To see "
            "whether it is, simulate a period from steady_state."
        )
    if status >= Status.INVALID_INPUT:
        raise SolveError(status.message)


@Program
def _enthalpy_rises(problem: Problem) -> Flag:
    return discretise(problem, Resolution(3, 1)).valid
