"""Solving a linear programme with HiGHS, whose failure must never pass for an answer."""

from typing import TYPE_CHECKING

from numpy.typing import ArrayLike

from mcq_gym.errors import InputError
from mcq_gym.numeric import Floats

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

_INFEASIBLE = 2  # SciPy's status


def minimise(
    costs: Floats, *, tolerance: float = 1e-7, **constraints: ArrayLike
) -> "OptimizeResult | None":
    """SciPy's `linprog` of these costs and constraints, or None if it proves that nothing fits.

    The dual simplex method goes first, without the presolve, which takes longer than these small
    programmes do. If it fails it tries again with it, and then the interior point method does.

    Raises:
        InputError: If all three fail.
    """
    from scipy.optimize import linprog

    options = {f"{side}_feasibility_tolerance": tolerance for side in ("primal", "dual")}
    for method, presolve in (("highs-ds", False), ("highs-ds", True), ("highs-ipm", True)):
        found = linprog(
            costs, method=method, options=options | {"presolve": presolve}, **constraints
        )
        if found.success:
            return found
        # SciPy gives that status to a model that HiGHS rejects, too.
        if found.status == _INFEASIBLE and "infeasible" in found.message:
            return None
    raise InputError(
        f"the linear programme that shares the pools among the classes failed: {found.message} "
        "Loads, speeds or costs that lie many powers of ten apart are the usual cause."
    )
