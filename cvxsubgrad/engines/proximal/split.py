"""The linear algebra of the splitting: the minimisation in x, and the cut that its duals give."""

import numpy as np

from cvxsubgrad.certify.certificate import Certificate
from cvxsubgrad.engines.interior.maps import Map
from cvxsubgrad.engines.proximal.blocks import BelowZero, Block, InBox, InCone, Term
from cvxsubgrad.engines.ridge import lifted
from cvxsubgrad.graph.affine import Affine, Node
from cvxsubgrad.graph.nodes import Nonlinear
from cvxsubgrad.graph.tape import Oracle
from cvxsubgrad.kkt.choice import Solvers
from cvxsubgrad.kkt.hessian import Hessian
from cvxsubgrad.linear.arrays import EPS, Array, dense
from cvxsubgrad.linear.maps import LinearMap, as_stored
from cvxsubgrad.model.model import Model
from cvxsubgrad.model.multipliers import Multipliers

#: A proximal term of this share of the mean curvature holds coordinates that no block has.
PROXIMAL = 1e-9
#: The cut is lowered by this many rounding errors of its terms; a factorisation has made y.
ROUNDINGS = 64


class SplitModel:
    """q(x) is f0 without the functions that have blocks of their own."""

    def __init__(self, model: Model) -> None:
        self._model, box, objective = model, model.simple_set, model.objective
        variable, weights = objective.variable, dict[Node, Array]()
        objective.output.pull(np.ones(1), weights)
        curved = {n: w for n, w in weights.items() if isinstance(n, Nonlinear) and not n.linear}
        apart = [node for node in curved if not node.function.quadratic]
        self.blocks: list[Block] = [Term(node, curved[node], variable) for node in apart]
        for part in model.functional.parts:
            if part.output.size and part.origin != "domain":  # a prox keeps its own domain
                self.blocks.append((InCone if part.kind == "cone" else BelowZero)(part, variable))
        if np.isfinite(box.lower).any() or np.isfinite(box.upper).any():
            self.blocks.append(InBox(box.lower, box.upper, variable))

        rest = {node: block for node, block in objective.output.blocks.items() if node not in apart}
        self._quadratic = Oracle(Affine(rest, objective.output.offset), variable)
        origin = self._quadratic(np.zeros(model.size))
        self._gradient = origin.row(0)
        self._squares: list[tuple[LinearMap, Array]] = []
        for node in (node for node in curved if node not in apart):
            square = node.hessian(curved[node], origin.outputs[node], origin.memories[node])[0]
            self._squares.append(
                (as_stored(Map(node.inputs[0], variable, {}).matrix), square.weights)
            )
        self._equalities = as_stored(box.equalities) if len(box.targets) else None
        self._solvers, self._x = Solvers(self._equalities), np.zeros(model.size)

    def start(self, x: Array) -> list[Array]:
        """Choose the first penalties, factor, and return the first state."""
        hessian = self._hessian_of_squares().whole_diagonal()
        curvature = float(hessian.mean()) or float(np.linalg.norm(self._gradient)) or 1.0
        for block in self.blocks:
            block.rho = curvature / (float(np.max(block.rows.column_norms)) ** 2 or 1.0)
        self._x = x
        self.factor()
        return [block.argument(x) for block in self.blocks]

    @property
    def ridge(self) -> Array:
        """The Hessian of the squares of single coordinates."""
        return self._hessian_of_squares().diagonal

    def _hessian_of_squares(self) -> Hessian:
        hessian = Hessian(np.zeros(self._model.size))
        for rows, weights in self._squares:
            hessian.add(rows, weights)
        return hessian

    def factor(self) -> None:
        """Take the present penalties."""
        hessian = self._hessian_of_squares()
        for block in self.blocks:
            hessian.add(block.rows, np.full(len(block.offset), block.rho))
        self._proximal = PROXIMAL * float(hessian.whole_diagonal().mean())
        hessian.diagonal += self._proximal
        self._hessian, self._solver = hessian, self._solvers.factored(hessian)

    def minimiser(self, targets: list[Array]) -> tuple[Array, Array]:
        """Minimise q + the sum of rho |Kx + b - target|^2 / 2. Return x and its multipliers."""
        rhs = self._proximal * self._x - self._gradient
        for block, target in zip(self.blocks, targets, strict=True):
            rhs += block.rho * block.rows.rmatvec(target - block.offset)
        # As a step from the last x, so that the solver's relative error dies away.
        sides = self._model.simple_set.targets
        left = sides if self._equalities is None else sides - self._equalities.matvec(self._x)
        dx, on_equalities = self._solver.estimate(rhs - self._hessian.matvec(self._x), left)
        self._x = self._x + dx
        return self._x, on_equalities

    def certificate(
        self, x: Array, on_equalities: Array, z: list[Array], y: list[Array]
    ) -> Certificate:
        """Add up q's tangent, and y'(Kx + b) - g*(y) for each block."""
        model, at = self._model, self._quadratic(x)
        value, slope = float(at.values[0]), dense(at.row(0))
        terms, sizes = np.abs(slope), abs(value)
        weights, cone_slopes = np.zeros(model.translation.row_count), {}
        for block, own, dual in zip(self.blocks, z, y, strict=True):
            if isinstance(block, InBox):
                continue
            argument = block.argument(x)
            value += float(dual @ argument) - block.conjugate(own, dual)
            sizes += float(np.linalg.norm(dual) * np.linalg.norm(argument))
            slope, terms = (
                slope + block.rows.rmatvec(dual),
                terms + block.rows.absolute_rmatvec(dual),
            )
            if isinstance(block, BelowZero):
                weights[block.part.rows] = dual
            elif isinstance(block, InCone):
                by_cone = dual.reshape(block.node.shapes[0])
                weights[block.part.rows] = prices = block.cone.dual_size(by_cone)
                cone_slopes[block.part.start] = (by_cone.T / np.where(prices > 0, prices, 1)).T
        if self._equalities is not None:
            value += float(on_equalities @ model.simple_set.residuals(x))
            slope = slope + self._equalities.rmatvec(on_equalities)
            terms = terms + self._equalities.absolute_rmatvec(on_equalities)
        value -= ROUNDINGS * EPS * (sizes + float(terms @ np.abs(x)))
        weights = weights[model.functional.owners(np.arange(model.constraints.size))[0]]
        used = np.flatnonzero(weights > 0)
        multipliers = Multipliers(
            used, weights[used], [x] * len(used), equalities=on_equalities, cone_slopes=cone_slopes
        )
        return lifted(
            Certificate(x, value, slope, multipliers, terms), self.ridge, model.simple_set
        )
