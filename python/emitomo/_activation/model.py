"""From a design and a contrast to a linear model."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from emitomo._core.arrays import Doubles, Indices
from emitomo._core.errors import InputError

from .contrast import Contrast
from .design import Design, scans_by_subject
from .relabelling import Relabelling


@dataclass(frozen=True)
class Model:
    """The observations are the scans, or `summary` times the scans.

    An observation's label picks its row of `codes`. The last of those columns is the one tested.
    `nuisance` is an orthonormal basis of the other terms.
    """

    summary: Doubles | None
    nuisance: Doubles
    codes: Doubles
    relabelling: Relabelling

    @property
    def freedom(self) -> int:
        return len(self.nuisance) - self.nuisance.shape[1] - self.codes.shape[1]


def build_model(
    design: Design,
    contrast: Contrast,
    scores: dict[str, Doubles],
    covariates: list[str],
    level: str | None,
) -> Model:
    """`scores` has the values of the covariates, and of any score in the contrast."""
    if level not in (None, "scans", "subjects"):
        raise InputError(f"level must be scans or subjects, not {level!r}")
    weights, subjects, factors = dict(contrast.weights), scans_by_subject(design), design.factors
    columns: dict[str, Any] = factors | scores
    kind = next((each for each in weights if each != "condition"), "condition")
    name = next(iter(weights[kind])) if kind == "score" else kind
    across = all(len(np.unique(columns[name][own])) == 1 for own in subjects)
    if kind == "group" and not across:
        raise InputError("a subject is in two groups")
    if across and kind == "condition" and len(subjects) < len(design.images):
        raise InputError(
            "the design is rank-deficient: each subject has one condition only, so the two are "
            "confounded; to compare subjects, use a column 'group'"
        )
    if len(weights) == 2 and not across:
        raise InputError(f"to go with a contrast of conditions, {name!r} needs one value a subject")
    if across and level == "scans":
        raise InputError(f"{name!r} varies only across subjects, so the level must be subjects")

    if not across and level != "subjects":
        terms = {"subject": _indicators(factors["subject"])}
        terms |= {each: _term(columns[each]) for each in covariates}
        blocks = np.column_stack([factors["subject"], factors["block"]])
        return _model(None, name, columns[name], weights[kind], terms, blocks)

    summary = np.zeros((len(subjects), len(design.images)))
    for row, own in zip(summary, subjects, strict=True):
        if across and len(weights) == 1:
            row[own] = 1 / len(own)
        else:
            tested = ("condition", weights["condition"]) if across else (name, weights[kind])
            row[own] = _effect(factors["subject"][own[0]], columns[tested[0]][own], tested[1])
    firsts = [own[0] for own in subjects]
    terms = {}
    for each in covariates:
        term = _term(columns[each])
        steady = all(not np.ptp(term[own], axis=0).any() for own in subjects)
        terms[each] = term[firsts] - term[firsts].mean(axis=0) if steady else summary @ term
    if not across:  # each subject's effect might as well have had the other sign
        signs = Relabelling(np.ones(len(subjects), np.intp), None)
        return _checked(summary, name, terms, np.array([[-1.0], [1.0]]), signs)
    steady = all(len(set(factors["block"][own])) == 1 for own in subjects)
    blocks = factors["block"][firsts, None] if steady else np.full((len(firsts), 1), "")
    terms = {"the mean": np.ones((len(firsts), 1)), **terms}
    return _model(summary, name, columns[name][firsts], weights[kind], terms, blocks)


def _indicators(values: Any) -> Doubles:
    return np.equal.outer(values, np.unique(values)).astype(float)


def _term(values: Any) -> Doubles:
    return (
        _indicators(values)[:, 1:] if values.dtype.kind == "U" else values[:, None] - values.mean()
    )


def _effect(subject: str, values: Any, weights: dict[str, float]) -> Doubles:
    """The weights of one subject's scans: for a contrast of means, or for a slope."""
    if values.dtype.kind != "U":
        if not np.ptp(values):
            raise InputError(f"the score of subject {subject} does not vary")
        return sum(weights.values()) * (values - values.mean()) / (values.var() * len(values))
    if lacking := [name for name in weights if name not in values]:
        raise InputError(f"subject {subject} has no scan of {lacking[0]!r}")
    return np.array([weights.get(each, 0) / np.count_nonzero(values == each) for each in values])


def _model(
    summary: Doubles | None,
    name: str,
    values: Any,
    weights: dict[str, float],
    terms: dict[str, Doubles],
    blocks: Any,
) -> Model:
    """Levels that the contrast leaves out have means of their own, and keep their labels."""
    from scipy.linalg import null_space

    levels, labels = np.unique(values, return_inverse=True)
    if values.dtype.kind != "U":
        codes, tested = (levels - values.mean())[:, None] * sum(weights.values()), labels >= 0
    else:
        own = np.array([weights.get(each, 0.0) for each in levels])
        others = np.eye(len(levels))[own == 0]
        codes = np.column_stack([null_space(np.vstack([own, own != 0, others])), own])
        terms, tested = terms | {f"the other {name}s": others.T[labels]}, own[labels] != 0
    numbers = np.unique(blocks, axis=0, return_inverse=True)[1].ravel()
    members: list[Indices] = [
        np.flatnonzero(tested & (numbers == n)) for n in np.unique(numbers[tested])
    ]
    return _checked(summary, name, terms, codes, Relabelling(labels, members))


def _checked(
    summary: Doubles | None,
    name: str,
    terms: dict[str, Doubles],
    codes: Doubles,
    relabelling: Relabelling,
) -> Model:
    count, before = len(relabelling.labels), list[str]()
    matrix = np.zeros((count, 0))
    for title, term in [*terms.items(), (f"the tested {name}", codes[relabelling.labels])]:
        nuisance = matrix
        matrix = np.hstack([matrix, term / np.maximum(np.linalg.norm(term, axis=0), 1e-300)])
        if matrix.shape[1] >= count:
            raise InputError(
                f"the design is rank-deficient: {count} observations are too few for its terms"
            )
        if term.size and np.linalg.matrix_rank(matrix, 1e-7) < matrix.shape[1]:
            raise InputError(
                f"the design is rank-deficient: {title} is constant, or confounded with "
                f"{' and '.join(before) or 'nothing else'}"
            )
        before += [title] * bool(term.size)
    return Model(summary, np.linalg.qr(nuisance)[0], codes, relabelling)
