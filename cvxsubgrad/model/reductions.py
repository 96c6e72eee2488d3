"""Brings a problem to real convex form, and carries values and duals back."""

from typing import cast

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.binary_operators import DivExpression
from cvxpy.error import DGPError
from cvxpy.reductions.complex2real.complex2real import Complex2Real
from cvxpy.reductions.dgp2dcp.dgp2dcp import Dgp2Dcp
from cvxpy.reductions.inverse_data import InverseData
from cvxpy.reductions.reduction import Reduction
from cvxpy.reductions.solution import Solution

from cvxsubgrad import cvxpy_internals
from cvxsubgrad.cvxpy_internals import QUADRATURE_CONES, ROTATED_CONES, Tree, new_variables
from cvxsubgrad.graph.forms import Forms
from cvxsubgrad.linear.arrays import Array, Matrix, dense
from cvxsubgrad.model.checks import check_convex, check_parameters, survey
from cvxsubgrad.model.rewriting import rewritten
from cvxsubgrad.model.unfolding import unfolded


class Reduced:
    """The objective, constraints and forms of an equivalent problem that the tape can compile."""

    def __init__(self, problem: cp.Problem, forms: Forms, gp: bool, convex: bool = True) -> None:
        self.gp, self.convex = gp, convex
        self.variables, self.parameters = forms.variables, forms.parameters
        self.user_constraints = problem.constraints
        self._steps: list[tuple[Reduction, InverseData]] = []
        #: Whether a re-solve may use this again: false if Parameter values were copied into it.
        self.reusable = not any(map(_has_varying_exponent, problem.constraints))
        if forms.holds_problems:
            self.variables, self.parameters = problem.variables(), problem.parameters()
        check_parameters(self.parameters)
        # A twin, so that nothing kept for a re-solve keeps the user's problem alive.
        self._twin = None
        if gp or forms.has_complex:
            problem = self._twin = cp.Problem(problem.objective, problem.constraints)
        if gp:
            _check_geometric(problem)
            problem = self._apply(Dgp2Dcp(), problem)
        elif convex:
            check_convex(problem, forms)
        if any(isinstance(constraint, ROTATED_CONES) for constraint in problem.constraints):
            problem = self._apply(cvxpy_internals.rotation_reduction(), problem)
        if forms.has_complex:
            problem = self._apply(Complex2Real(), _with_real_divisors(problem))
            problem = _with_structure(problem, new_variables(*self._steps[-1]), forms)
        if any(isinstance(constraint, QUADRATURE_CONES) for constraint in problem.constraints):
            problem = self._apply(cvxpy_internals.quadrature_reduction(), problem)
        forms = survey(problem) if self._steps else forms
        self._is_unfolded = forms.holds_problems
        if forms.holds_problems:
            problem, self.reusable = unfolded(problem), False
            forms = survey(problem)
        self.objective, self.forms = problem.objective, forms
        # A constraint that is listed twice still has one dual.
        self.constraints = list({c.id: c for c in problem.constraints}.values())

    @property
    def unchanged(self) -> bool:
        """Whether this is the user's own problem."""
        return self.convex and not (self._steps or self._is_unfolded)

    @property
    def origins(self) -> dict[int, int]:
        """The id of the user's constraint behind each one that has an id of its own."""
        origins: dict[int, int] = {}
        for _, inverse in self._steps:
            renamed = inverse.cons_id_map | getattr(inverse, "real2imag", {})
            origins |= {new: origins.get(old, old) for old, new in renamed.items()}
        return origins

    def _apply(self, reduction: Reduction, problem: cp.Problem) -> cp.Problem:
        reduced: cp.Problem
        reduced, inverse = reduction.apply(problem)
        self._steps.append((reduction, inverse))
        return reduced

    def refresh(self) -> None:
        """Pass the current values of the user's Parameters on."""
        check_parameters(self.parameters)
        for reduction, _ in self._steps:
            reduction.update_parameters(self._twin)

    def starting_values(self) -> dict[int, Array]:
        """The values that the user's variables hold, for the variables that replaced them."""
        stored = {v.id: cvxpy_internals.stored_value(v) for v in self.variables}
        values = {key: cast(Array, value) for key, value in stored.items() if value is not None}
        for reduction, inverse in self._steps:
            for old, new in new_variables(reduction, inverse).items():
                value = values.pop(old, None)
                if value is not None and self.gp:
                    values[new[0]] = np.log(dense(value))
                elif value is not None:
                    values |= _real_parts(
                        next(v for v in self.variables if v.id == old), value, new
                    )
        return values

    def restore(
        self, values: dict[int, Array], duals: dict[int, Array]
    ) -> tuple[dict[int, Array], dict[int, Array]]:
        """Return the values and duals of the user's own problem, by id."""
        solution = Solution(cp.OPTIMAL, 0.0, values, duals, {})
        for reduction, inverse in reversed(self._steps):
            # A variable, or one part of a complex one, may have dropped out of the problem.
            renamed = new_variables(reduction, inverse)
            for key, shape in inverse.var_shapes.items():
                solution.primal_vars.setdefault(renamed.get(key, [key])[0], np.zeros(shape))
            embedded = solution.dual_vars
            solution = reduction.invert(solution, inverse)
            if isinstance(reduction, Complex2Real) and embedded:
                for key, constraint in inverse.id2cons.items():
                    if isinstance(constraint, cp.PSD) and constraint.is_complex():
                        solution.dual_vars[key] = _hermitian_dual(embedded[key])
        return solution.primal_vars, solution.dual_vars


def _with_real_divisors(problem: cp.Problem) -> cp.Problem:
    """Before 1.9, CVXPY splits a complex quotient as if it were a product."""

    def restated(node: Tree) -> Tree:
        if not (isinstance(node, DivExpression) and node.args[1].is_complex()):
            return node
        above, below = node.args
        return cast(
            Tree, cp.multiply(above, cp.conj(below)) / (cp.real(below) ** 2 + cp.imag(below) ** 2)
        )

    done: dict[int, tuple[Tree, Tree]] = {}
    objective = type(problem.objective)(rewritten(problem.objective.expr, restated, done))
    return cp.Problem(objective, [rewritten(c, restated, done) for c in problem.constraints])


def _hermitian_dual(embedded: Array) -> Array:
    """CVXPY reads half of the real dual, which is right only if its two halves happen to agree."""
    side = len(embedded) // 2
    upper, lower = embedded[:side], embedded[side:]
    real = upper[:, :side] + lower[:, side:]
    return np.asarray(real + 1j * (lower[:, :side] - upper[:, side:]))


def _real_parts(variable: cp.Variable, value: Matrix, ids: list[int]) -> dict[int, Array]:
    value = value.toarray() if hasattr(value, "toarray") else np.asarray(value)
    if variable.is_imag():
        return {ids[0]: value.imag}
    imaginary = (
        value.imag[np.triu_indices(len(value), 1)] if variable.is_hermitian() else value.imag
    )
    return dict(zip(ids, (value.real, imaginary), strict=False))


def _with_structure(problem: cp.Problem, split: dict[int, list[int]], forms: Forms) -> cp.Problem:
    """CVXPY's split of a complex variable forgets zeros and symmetry, so state them again."""
    parts, extra = {variable.id: variable for variable in problem.variables()}, []
    for variable in forms.variables:
        attributes = variable.attributes
        for key in split.get(variable.id, []):
            if key not in parts or parts[key].shape != variable.shape:
                continue
            zero = np.zeros(variable.shape, dtype=bool)
            if attributes["diag"]:
                zero = ~np.eye(variable.shape[0], dtype=bool)
            elif variable.sparse_idx is not None:
                zero = ~zero
                zero[variable.sparse_idx] = False
            if zero.any():
                extra.append(parts[key][zero] == 0)
            if attributes["symmetric"]:
                extra.append(parts[key] == parts[key].T)
    return cp.Problem(problem.objective, problem.constraints + extra) if extra else problem


def _has_varying_exponent(constraint: cp.Constraint) -> bool:
    """CVXPY holds the exponent of a power cone as data, and not as one of its arguments."""
    alpha = getattr(constraint, "alpha", None)
    return isinstance(alpha, cp.Expression) and bool(alpha.parameters())


def _check_geometric(problem: cp.Problem) -> None:
    if not problem.is_dgp():
        remedy = "It does follow the DCP rules: pass gp=False." if problem.is_dcp() else ""
        raise DGPError(f"Problem does not follow DGP rules. {remedy}".strip())
