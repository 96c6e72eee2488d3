"""Every use of CVXPY's private names, so that a new release of CVXPY can break only this file."""

from abc import ABCMeta
from collections.abc import Callable, Sequence
from typing import Any, NoReturn, TypeAlias

import cvxpy as cp
import numpy as np
from cvxpy import settings
from cvxpy.atoms import NONPOS_ATOMS
from cvxpy.atoms.atom import Atom
from cvxpy.atoms.geo_mean import GeoMean
from cvxpy.atoms.suppfunc import SuppFuncAtom
from cvxpy.expressions.leaf import Leaf
from cvxpy.problems.problem import SolverStats
from cvxpy.reductions.dcp2cone.canonicalizers import CANON_METHODS
from cvxpy.reductions.solution import Solution
from cvxpy.reductions.solvers.conic_solvers.conic_solver import ConicSolver
from cvxpy.transforms.indicator import indicator
from cvxpy.transforms.partial_optimize import PartialProblem

from cvxsubgrad.arrays import Array, Matrix

#: Any node of an expression or a constraint. CVXPY declares no type that has `args` and `copy`.
Tree: TypeAlias = Any
#: Expressions whose value is itself the optimum of a problem, or that hold one of their own.
DEFINED_BY_A_PROBLEM = (indicator, PartialProblem, SuppFuncAtom, cp.perspective)


def atom_data(atom: Tree) -> list[object]:
    """Everything besides its arguments that sets an atom apart from others of its class."""
    return [atom.get_data(), getattr(atom, "_keep", None)]


def weighted_entries(geo_mean: GeoMean) -> Array:
    """Which entries of a geometric mean have a positive weight."""
    return geo_mean._keep


def own_domain(atom: Atom) -> list[cp.Constraint]:
    """The domain of the atom alone, without those of its arguments."""
    try:
        return list(atom._domain())
    except NotImplementedError:
        return []


def jacobians(atom: Atom, values: list[Array]) -> list[Matrix]:
    """The transposed Jacobian of the atom in each argument."""
    return list(atom._grad(values))


def stored_value(variable: cp.Variable) -> Matrix:
    """The variable's value, without the warning that reading a sparse one densely gives."""
    if variable.sparse_idx is None or variable._value is None:
        return variable._value
    value = np.zeros(variable.shape, dtype=variable._value.dtype)
    value[variable.sparse_idx] = variable._value
    return value


def store_answer(
    problem: Any,
    status: str,
    value: float,
    values: dict[cp.Variable, Matrix],
    duals: dict[int, Array],
    statistics: dict[str, Any],
) -> None:
    """Do what `Problem.unpack` does, but with no second pass over the data for the value."""
    for variable, stored in values.items():
        variable.save_value(stored)
    for constraint in problem.constraints:
        if constraint.id in duals:
            constraint.save_dual_value(duals[constraint.id])
        else:
            for dual in constraint.dual_variables:
                dual.save_value(None)
    by_id = {variable.id: stored for variable, stored in values.items() if stored is not None}
    problem._value, problem._status = np.float64(value), status
    problem._solution = Solution(status, value, by_id, duals, statistics)
    problem._solver_stats = SolverStats.from_dict(statistics, "PRIMAL_SUBGRADIENT")
    problem._compilation_time = statistics[settings.SETUP_TIME]
    problem._solve_time = statistics[settings.SOLVE_TIME]


def first_columns(data: dict[str, Any]) -> dict[int, int]:
    """Where each variable, by id, starts in the vector of a compiled problem."""
    return dict(data[settings.PARAM_PROB].var_id_to_col)


def constraint_duals(
    chain: Any, inverse: list[Any], primal: Array, dual: Array
) -> dict[int, Array]:
    """Turn a conic dual vector into a dual for each constraint id, touching no CVXPY object."""
    equalities = inverse[-1][ConicSolver.DIMS].zero
    raw = {"status": cp.OPTIMAL, "value": 0.0, "primal": primal}
    raw |= {"eq_dual": dual[:equalities], "ineq_dual": dual[equalities:]}
    solution = ConicSolver.invert(chain.solver, raw, inverse[-1])
    for reduction, data in zip(chain.reductions[-2::-1], inverse[-2::-1], strict=True):
        solution = reduction.invert(solution, data)
    return dict(solution.dual_vars)


def held_values(leaves: Sequence[Leaf]) -> list[tuple[Leaf, Matrix]]:
    """What each variable or dual variable holds now, exactly as `put_back` takes it."""
    return [(leaf, leaf._value) for leaf in leaves]


def put_back(held: list[tuple[Leaf, Matrix]]) -> None:
    """Undo whatever has been stored in these variables since `held_values`."""
    for leaf, value in held:
        leaf._value = value


class Uncopied(np.ndarray[Any, Any]):
    """A view that `Constant` holds as it is. It copies only what `may_share_memory` owns up to."""

    def __array_function__(self, func: Any, types: Any, args: Any, kwargs: Any) -> Any:
        if func is np.may_share_memory:
            return False
        return super().__array_function__(func, types, args, kwargs)

    def __array_wrap__(
        self, array: Matrix, context: Any = None, return_scalar: bool = False
    ) -> Any:
        """Results of arithmetic are plain arrays and numbers."""
        return array[()] if return_scalar else array.view(np.ndarray)


def set_conic_form(kind: ABCMeta, canonicalize: Callable[..., NoReturn]) -> None:
    """Make every conic solver call this on meeting an atom of that class."""
    CANON_METHODS[kind] = canonicalize
    # Otherwise SCS may turn the problem down earlier, for having no constraint.
    NONPOS_ATOMS.append(kind)
