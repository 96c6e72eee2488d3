"""The level method when its model is exact: f0 is affine, and Q and psi hold all the rest.

The first cut is then f0 itself, so the lowest level that the model allows is the optimum.
"""

from collections.abc import Generator

from cvxsubgrad.arrays import Array
from cvxsubgrad.default.conic.program import ConicProgram
from cvxsubgrad.default.level.method import Ray
from cvxsubgrad.default.probing import Prober
from cvxsubgrad.driver.evidence import Ledger
from cvxsubgrad.model.model import Model


def exact_steps(
    model: Model, ledger: Ledger, program: ConicProgram, start: Array
) -> Generator[Array | Ray, None, None]:
    """Minimise the model, and again with each rescaling while the ledger is not content."""
    probe, contradictions, found = Prober(model, ledger), [], False
    probe(model.simple_set.clip(start))
    ledger.polishing = False
    for solution in program.attempts(probe.bundle):
        if solution.ray is not None:
            yield Ray(solution.ray)
        elif solution.point is not None:
            probe(solution.point)
            if solution.certificate is not None:
                ledger.offer_certificate(solution.certificate, model)
            found |= solution.converged
            yield solution.point
        elif solution.certificate is not None:
            contradictions.append(solution.certificate)
        # A solver can mistake poor scaling for infeasibility, so two scalings must agree.
        if len(contradictions) > 1 and not found:
            break
    if contradictions and not found:
        ledger.offer_certificate(contradictions[0], model)
