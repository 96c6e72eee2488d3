"""The level method when its model is exact: f0 is affine, and Q and psi hold all the rest.

The first cut is then f0 itself, so the lowest level that the model allows is the optimum.
"""

from collections.abc import Generator

from cvxsubgrad.arrays import Array
from cvxsubgrad.default.conic.program import ConicProgram
from cvxsubgrad.default.level.method import Direction
from cvxsubgrad.default.probing import Prober
from cvxsubgrad.driver.evidence import Evidence
from cvxsubgrad.model.model import Model


def exact_steps(
    model: Model, evidence: Evidence, program: ConicProgram, start: Array
) -> Generator[Array | Direction, None, None]:
    """Minimise the model, and again with each rescaling while the evidence is not content."""
    probe, contradictions, found = Prober(model, evidence), [], False
    probe(model.simple_set.clip(start))
    evidence.polishing = False
    for solution in program.attempts(probe.bundle):
        if solution.ray is not None:
            yield Direction(solution.ray)
        elif solution.point is not None:
            probe(solution.point)
            if solution.certificate is not None:
                evidence.offer_certificate(solution.certificate, model)
            found |= solution.converged
            yield solution.point
        elif solution.certificate and evidence.proves(model, solution.certificate) > 0:
            contradictions.append(solution.certificate)
        # A solver can mistake poor scaling for infeasibility, so two scalings must agree.
        if len(contradictions) > 1 and not found:
            break
    if contradictions and not found:
        evidence.offer_certificate(contradictions[0], model)
