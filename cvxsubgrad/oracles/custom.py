"""Atoms that the user wrote, evaluated through their own `numeric` and `_grad`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.atom import Atom
from cvxpy.error import SolverError

from cvxsubgrad import cvxpy_internals
from cvxsubgrad.arrays import Array, Matrix, dense
from cvxsubgrad.oracles.affine import Affine, Node
from cvxsubgrad.oracles.compiler import Batch, Building, Compiler, arguments, builder, take
from cvxsubgrad.oracles.nodes import INFINITE_SLOPE
from cvxsubgrad.oracles.rules import positions

#: CVXPY's atoms that have no rule, and why.
REFUSED = {
    **dict.fromkeys(
        ["sin", "cos", "tan", "sinh", "tanh", "asinh", "atanh", "normcdf"],
        "is neither convex nor concave",
    ),
    **dict.fromkeys(["And", "Or", "Xor", "Not"], "needs boolean variables"),
    **dict.fromkeys(
        ["Prod", "cumprod", "gmatmul", "one_minus_pos", "eye_minus_inv", "pf_eigenvalue"],
        "is convex only after the log-log transform; pass gp=True",
    ),
    "SymbolicQuadForm": "is internal to CVXPY; use quad_form",
}


class Custom(Node):
    """One user atom. Its inputs and output are column-major, as CVXPY's Jacobians are."""

    conic = smooth = False

    def __init__(self, atom: Any, inputs: Sequence[Affine]) -> None:
        super().__init__(atom.size, inputs)
        self.atom = atom
        self.linear = atom.is_atom_convex() and atom.is_atom_concave()
        self.reach = sum(part.reach * part.size for part in inputs)

    def forward(self, *inputs: Array) -> tuple[Array, Any]:
        shaped = [
            part.reshape(argument.shape, order="F").copy()
            for part, argument in zip(inputs, self.atom.args, strict=True)
        ]
        return dense(self.atom.numeric(shaped)).ravel(order="F"), (inputs, shaped)

    def backward(self, seed: Matrix, memory: Any) -> Sequence[Matrix | None]:
        jacobians = list(cvxpy_internals.jacobians(self.atom, memory[1]) or [])
        jacobians += [None] * (len(self.inputs) - len(jacobians))
        pulled: list[Matrix | None] = []
        for part, jacobian in zip(self.inputs, jacobians, strict=False):
            shape = (part.size, self.size)
            if not part.reach:
                pulled.append(None)
                continue
            if jacobian is None:  # CVXPY's way to say that there is no subgradient here
                jacobian = INFINITE_SLOPE * np.random.default_rng(0).uniform(1, 2, shape)
            jacobian = (jacobian if sp.issparse(jacobian) else dense(jacobian)).reshape(shape)
            pulled.append((sp.csr_array(jacobian) @ dense(seed).T).T)
        return pulled


@builder(object)
def _custom(compiler: Compiler, batch: Batch) -> Building:
    atom, name = batch[0], type(batch[0]).__name__
    if type(atom).__module__.startswith("cvxpy.") or not isinstance(atom, Atom):
        reason = REFUSED.get(name, "has no subgradient rule; state it with other atoms")
        raise SolverError(f"primal_subgradient cannot use the atom {name}: it {reason}.")
    inputs = []
    for position, argument in enumerate(atom.args):
        column_major = positions(argument.shape).ravel(order="F")
        inputs.append(take((yield arguments(batch, position)), column_major))
    return take(Affine.of(Custom(atom, inputs)), positions(atom.shape[::-1]).T.ravel())
