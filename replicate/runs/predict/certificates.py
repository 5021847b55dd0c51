"""The certificates of a stored model's roots: from its proof, and else from the mesh."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from math import inf

from replicate.branches.systems.interface import Solve
from replicate.branches.tasks import Executor
from replicate.branches.units import solution_scale
from replicate.catalogue.flow import Flow
from replicate.problem.ranges import whole
from replicate.problem.validation import is_built_in
from replicate.rom.basis.orthonormal import Basis
from replicate.rom.certify.certificate import SHARED_BALL, share_a_ball
from replicate.rom.certify.iterated_bound import examine_root
from replicate.rom.certify.output_bounds import Certificate, OutputBall
from replicate.rom.certify.proof.cover import check_given_along, slopes_near
from replicate.rom.certify.proof.online import Proof, Proved, ProvedStretch, Slopes
from replicate.runs.records.stored_model import StoredModel


def certify_roots(
    model: StoredModel,
    workers: AbstractContextManager[Executor],
    roots: Sequence[Solve],
    proof: Proof,
) -> list[Certificate]:
    """Roots that the proof lacks are examined, and only for those are the `workers` started."""
    found = {k: _from_proof(model, proof, root) for k, root in enumerate(roots)}
    left = [k for k, certificate in found.items() if certificate.bound is None]
    if left:
        with workers as executor:
            tasks = ((model.basis.state(roots[k].u), roots[k].mu) for k in left)
            found.update(zip(left, executor.map(examine_root, tasks), strict=True))
    return _distinct(roots, list(found.values()), model.basis if left else None)


def _from_proof(model: StoredModel, proof: Proof, root: Solve) -> Certificate:
    covering = proof.covering(root.mu, root.u)
    if covering is None:
        return Certificate(None)
    piece, bound = covering
    if piece.slopes is None:
        piece.slopes = _slopes_of_earlier_piece(model, piece)
    balls = piece.slopes.balls(bound)
    if isinstance(piece, ProvedStretch):
        balls |= piece.outputs_of_solution(root.mu)
    balls = {name: ball for name, ball in balls.items() if name in model.sloped_outputs}
    return Certificate(bound, "", _with_true_centres(model, root, balls))


def _with_true_centres(
    model: StoredModel, root: Solve, balls: dict[str, OutputBall]
) -> dict[str, OutputBall]:
    """A ball about the root's own output needs the mesh, if the model only approximates that."""
    uncentred = [name for name, ball in balls.items() if ball.centre is None]
    names = [name for name in uncentred if name in model.outputs.approximate]
    if not names:
        return balls
    exact = model.problem.outputs(model.basis.state(root.u), root.mu)
    return balls | {name: replace(balls[name], centre=exact[name]) for name in names}


def _slopes_of_earlier_piece(model: StoredModel, proved: Proved) -> Slopes:
    """Earlier releases bounded no outputs, and took a given Lipschitz constant unchecked."""
    problem = model.problem
    own = whole(problem)
    if isinstance(own, Flow) and is_built_in(own):
        slopes = own.probe_slopes
        if slopes.keys() == own.observables.keys():
            return Slopes(slopes, inf, solution_scale(problem))
    full = proved.piece.lifted(model.basis)
    check_given_along(problem, full)
    return slopes_near(problem, full, proved.radius)


def _distinct(
    roots: Sequence[Solve], found: Sequence[Certificate], basis: Basis | None
) -> list[Certificate]:
    """Withdraw the certificates whose balls meet.

    A spurious root may reach a true root's solution by Newton's method. So a root to which the
    theorem applied at once gives way only to another such root.
    """
    direct = [None if certificate.is_iterated else certificate.bound for certificate in found]
    shared = share_a_ball(roots, direct, basis)
    if any(certificate.is_iterated for certificate in found):
        meeting = share_a_ball(roots, [certificate.bound for certificate in found], basis)
        shared |= {k for k in meeting if found[k].is_iterated}
    return [Certificate(None, SHARED_BALL) if k in shared else c for k, c in enumerate(found)]
