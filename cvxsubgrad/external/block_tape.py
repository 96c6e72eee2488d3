"""The compiled expression of one block, with the domain that its atoms imply."""

import contextlib
from collections.abc import Iterator, Sequence
from functools import partial

import cvxpy as cp
import numpy as np

from cvxsubgrad.functions.polyhedral import Max
from cvxsubgrad.graph.affine import Affine, Diagonal, stack
from cvxsubgrad.graph.compiler import Compiler
from cvxsubgrad.graph.forms import Forms
from cvxsubgrad.graph.nodes import Nonlinear
from cvxsubgrad.graph.tape import Evaluation, Oracle
from cvxsubgrad.linear.arrays import Array, dense, selection
from cvxsubgrad.linear.sparse import Sparse
from cvxsubgrad.model.parts import implied_parts

#: A matrix and its transpose may differ by this share of the largest entry, from rounding.
ASYMMETRY = 1e-8
#: A stored coefficient takes a number and an index, once in each of two layouts.
BYTES_PER_COEFFICIENT = 32
#: What the Python objects of an expression and its tape take, whatever the data.
BYTES_PER_TAPE = 20_000
#: A map keeps its offset, and for rounding errors the sizes of that and of its rows of data.
VECTORS_PER_MAP = 3


class BlockTape:
    """An oracle over the entries of the variables, which start in x where `starts` says."""

    def __init__(self, expression: cp.Expression, starts: dict[int, int], size: int) -> None:
        self._expression, self._starts = expression, starts
        self._forms = Forms()
        self._forms[expression]
        # Not a method: with no cycle of references, a dropped tape is freed at once.
        self._compiler = Compiler(self._forms, size, partial(_place, starts, size))
        self._oracles: list[Oracle] = []
        self._solve: object = None
        #: About how many bytes the tape takes, beyond the constants of the expression.
        self.footprint = 0

    @contextlib.contextmanager
    def holding(self, values: dict[int, Array], solve: object) -> Iterator[None]:
        """Give the Parameters these values for a while: on a worker they are only copies."""
        parameters = self._forms.parameters
        variables = {variable.id for variable in self._forms.variables}
        if not (variables <= self._starts.keys() and {p.id for p in parameters} <= values.keys()):
            raise ValueError(
                "build now uses other Variables or Parameters than it did at first. "
                "It must give the same expression each time that it gets the same rows."
            )
        swapped = [(p, p.value) for p in parameters if not _holds(p, values[p.id])]
        try:
            for parameter, _ in swapped:
                parameter.save_value(values[parameter.id])
                if not _holds(parameter, values[parameter.id]):
                    raise ValueError(
                        f"the value of {parameter.name()} cannot be passed to a worker. "
                        "Use a plain Parameter in place of a CallbackParam."
                    )
            if not self._oracles:
                self._compile()
            elif solve != self._solve:
                self._compiler.refresh()
            self._solve = solve
            yield
        finally:
            for parameter, value in swapped:
                parameter.save_value(value)

    def _compile(self) -> None:
        compiler = self._compiler
        output = compiler.compile([self._expression])
        implied = implied_parts(self._forms.atoms, [], compiler)
        compiler.release()
        self._squares = [part for part in implied if part.kind == "symmetry"]
        rows = [part.output for part in implied if part.kind != "symmetry"]
        rows += [part.output.scaled(-1.0) for part in implied if part.kind == "equality"]
        outside = Affine({}, np.full(1, -np.inf))
        if rows:
            stacked = stack(rows)
            outside = Affine.of(Nonlinear(Max(), [stacked], [(1, stacked.size)]))
        self._oracles = [Oracle(each, compiler.variable) for each in (output, outside)]
        maps = [output] + [part for o in self._oracles for node in o.nodes for part in node.inputs]
        self.footprint = BYTES_PER_TAPE + sum(map(_bytes, maps))

    def __call__(self, x: Array, domain: bool) -> Evaluation:
        """Evaluate the expression, or the largest violation of its domain."""
        for part in self._squares:
            matrices = part.oracle(x).values.reshape(-1, *part.members[0].shape[-2:])
            if np.abs(matrices - matrices.mT).max() > ASYMMETRY * np.abs(matrices).max():
                raise ValueError(
                    "an atom needs a symmetric matrix M, and a block cannot add that as a "
                    "constraint. Use a symmetric variable, or write (M + M.T) / 2."
                )
        return self._oracles[domain](x)


def _holds(parameter: cp.Parameter, value: Array) -> bool:
    return parameter.value is not None and np.array_equal(dense(parameter.value), value)


def _place(starts: dict[int, int], size: int, variables: Sequence[cp.Variable]) -> Sparse:
    columns = [starts[variable.id] + np.arange(variable.size) for variable in variables]
    return selection(np.concatenate(columns), size)


def _bytes(value: Affine) -> int:
    blocks = value.blocks.values()
    stored = sum(np.size(b.scale) if isinstance(b, Diagonal) else b.nnz for b in blocks)
    return int(VECTORS_PER_MAP * value.offset.nbytes + BYTES_PER_COEFFICIENT * stored)
