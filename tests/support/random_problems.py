"""Random fitting problems, each in plain units and in awkward ones with the same optimum."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

LOSSES = {
    "l1": lambda u, b: cp.norm1(u - b) / len(b),
    "l2": lambda u, b: cp.norm(u - b),
    "squares": lambda u, b: cp.sum_squares(u - b) / len(b),
    "huber": lambda u, b: cp.sum(cp.huber(u - b, 0.5)) / len(b),
    "minimax": lambda u, b: cp.norm_inf(u - b),
    "cubic_norm": lambda u, b: cp.pnorm(u - b, 3),
    "logistic": lambda u, b: cp.sum(cp.logistic(-cp.multiply(np.sign(b), u))) / len(b) + 0.1,
    "hinge": lambda u, b: cp.sum(cp.pos(1 - cp.multiply(np.sign(b), u))) / len(b) + 0.1,
    "soft_maximum": lambda u, b: cp.log_sum_exp(cp.hstack([u - b, b - u])),
    "tail": lambda u, b: cp.sum_largest(cp.abs(u - b), len(b) / 7),
    "poisson": lambda u, b: cp.sum(u + 3 - cp.multiply(np.abs(b), cp.log(u + 3))) / len(b) + 9,
    "exponential": lambda u, b: cp.sum(cp.exp(u - b) + cp.exp(b - u)) / len(b),
    "root": lambda u, b: 9 + cp.sum(u - 3 * cp.sqrt(u + 1 + np.abs(b))) / len(b),
    "entropy": lambda u, b: 9 - cp.sum(cp.entr(u + 0.2 + np.abs(b))) / len(b),
    "reciprocal": lambda u, b: cp.sum(cp.inv_pos(u + 1 + np.abs(b)) + u / 9 + 1) / len(b),
}

PENALTIES = {
    "none": lambda x: 0,
    "ridge": lambda x: 0.05 * cp.sum_squares(x),
    "lasso": lambda x: 0.05 * cp.norm1(x),
    "variation": lambda x: 0.05 * cp.norm1(cp.diff(x)),
    "length": lambda x: 0.1 * cp.norm(x),
}

# The origin, or else the centre of the simplex, satisfies all of these at once.
CONSTRAINTS = {
    "box": lambda x, rng: [x >= -0.3, x <= 0.6],
    "no_limit": lambda x, rng: [x >= -1e7, x <= 1e7],
    "simplex": lambda x, rng: [x >= 0, cp.sum(x) == 0.1],
    "ball": lambda x, rng: [cp.norm(x) <= 0.5],
    "diamond": lambda x, rng: [cp.norm1(x) <= 0.7],
    "few_rows": lambda x, rng: [rng.standard_normal((4, x.size)) @ x <= 0.3],
    "many_rows": lambda x, rng: [
        rng.standard_normal((900, x.size)) @ x <= rng.uniform(0.5, 1, 900)
    ],
    "balance": lambda x, rng: [x[0] == x[-1]],
    "risk": lambda x, rng: [cp.sum_squares(rng.standard_normal((200, x.size)) @ x) <= 50],
    "cone": lambda x, rng: [cp.SOC(0.8 + x[0], rng.standard_normal((3, x.size)) @ x)],
    "loop": lambda x, rng: [cp.norm(rng.standard_normal((3, x.size)) @ x) <= 1 for _ in range(30)],
}


@dataclass(frozen=True)
class Recipe:
    seed: int
    rows: int
    size: int
    loss: str
    penalty: str
    constraints: tuple[str, ...]
    #: The variables' units spread over this many powers of ten, and the objective is scaled so.
    unit_spread: int = 0
    objective_power: int = 0

    def build(self, plain=False):
        """The problem; if `plain`, in the units in which Clarabel is at its best."""
        rng = np.random.default_rng(self.seed)
        A = rng.standard_normal((self.rows, self.size))
        A += rng.uniform(0, 1) * rng.standard_normal((self.rows, 1))
        b = A @ rng.standard_normal(self.size) / np.sqrt(self.size)
        b += rng.laplace(size=self.rows) / 2
        units = 10.0 ** (rng.uniform(-0.5, 0.5, self.size) * (0 if plain else self.unit_spread))
        variable = cp.Variable(self.size)
        x = cp.multiply(units, variable)
        objective = LOSSES[self.loss]((A * units) @ variable, b) + PENALTIES[self.penalty](x)
        names = [name for name in self.constraints if not (plain and name == "no_limit")]
        constraints = [c for name in names for c in CONSTRAINTS[name](x, rng)]
        return cp.Problem(cp.Minimize((1 if plain else self.factor) * objective), constraints)

    @property
    def factor(self):
        return 10.0**self.objective_power
