"""One class for each function or cone, with all that is known of it.

Engines, presolve and the judge ask an instance what it can do, and never which atom it stands for.
Importing a family registers its classes.
"""

from cvxsubgrad.functions import (
    cones,
    exponential,
    norms,
    polyhedral,
    powers,
    quasiconvex,
    spectral,
)

__all__ = ["cones", "exponential", "norms", "polyhedral", "powers", "quasiconvex", "spectral"]
