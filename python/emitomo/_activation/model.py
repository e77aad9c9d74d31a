"""From a design and a contrast to a linear model.

What is relabelled is a unit: a scan, or a subject. A subject gives one observation for each row of
the contrast within subjects, so terms are [unit, observation of the unit, column].
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from emitomo._core.arrays import Doubles, Indices, Mask
from emitomo._core.errors import InputError

from .contrast import Contrast, Weights, matrix, names
from .design import Design, scans_by_subject
from .relabelling import Relabelling

COVARIATE_METHODS = ("draper-stoneman", "freedman-lane")
_MEAN = [{"": 1.0}]
_Terms = dict[str, Doubles]


@dataclass(frozen=True)
class Model:
    """The observations are the scans, or `summary` times the scans.

    A unit's label picks its rows of `codes`, whose last `tested` columns are the effect. `fixed`
    is an orthonormal basis of the terms that stay with their units, and `nuisance` one of all that
    is taken out of the data. `confounding` is the covariates' highest correlation with the effect.
    """

    summary: Doubles | None
    fixed: Doubles
    nuisance: Doubles
    codes: Doubles
    tested: int
    relabelling: Relabelling
    confounding: float

    @property
    def freedom(self) -> int:
        return len(self.fixed) - self.fixed.shape[1] - self.codes.shape[2]

    def columns(self, labels: Indices) -> Doubles:
        """[relabelling, observation, column]."""
        return self.codes[labels].reshape(len(labels), len(self.fixed), -1)


@dataclass(frozen=True)
class _Effect:
    """The columns [unit, column] that go with a label, of which the last `tested` are tested.

    Levels that the contrast leaves out have `others` as their means, and are not `named`.
    """

    name: str
    columns: Doubles
    tested: int
    named: Mask
    others: Doubles


def build_model(
    design: Design,
    contrast: Contrast,
    scores: dict[str, Doubles],
    covariates: list[str],
    level: str | None,
    covariate_method: str = COVARIATE_METHODS[0],
) -> Model:
    """`scores` has the values of the covariates, and of any score in the contrast."""
    if level not in (None, "scans", "subjects"):
        raise InputError(f"level must be scans or subjects, not {level!r}")
    if covariate_method not in COVARIATE_METHODS:
        raise InputError(f"covariate_method must be {' or '.join(COVARIATE_METHODS)}")
    rows, subjects, factors = contrast.rows, scans_by_subject(design), design.factors
    columns: dict[str, Any] = factors | scores | {"mean": np.full(len(design.images), "")}
    kind = next((each for each in rows if each != "condition"), "condition")
    moves_covariates, alone = covariate_method == "freedman-lane", contrast.is_alone(kind)
    if contrast.needs_contrast_images and (level == "scans" or len(subjects) == 1):
        subjects, level = list(np.arange(len(design.images))[:, None]), None
    across = _is_across(contrast, kind, columns, subjects, level)

    if not across and not alone and level != "subjects":
        effect = _effect(kind, rows[kind], columns, alone=False)
        fixed = {"subject": _indicators(factors["subject"])[:, None]}
        terms = {each: _term(columns[each])[:, None] for each in covariates}
        blocks = np.column_stack([factors["subject"], factors["block"]])
        return _model(None, effect, fixed, terms, blocks, moves_covariates)

    if across and alone:  # the other subjects tell nothing of these means
        subjects = [own for own in subjects if columns[kind][own[0]] in names(rows[kind])]
    if across and len(rows) == 1:
        summary = _summary(design, "mean", _MEAN, columns, subjects)
    else:
        within = "condition" if across else kind
        summary = _summary(design, within, rows[within], columns, subjects)
    firsts = [own[0] for own in subjects]
    terms = {each: _subject_term(columns[each], subjects, summary) for each in covariates}
    theirs = {name: values[firsts] for name, values in columns.items()}
    if not across:
        kind, rows, alone = "mean", {"mean": _MEAN}, True
    effect = _effect(kind, rows[kind], theirs, alone=alone)
    if alone:  # each subject's effect might as well have had the other sign
        return _model(summary, effect, {}, terms, None, moves_covariates)
    steady = all(len(set(factors["block"][own])) == 1 for own in subjects)
    blocks = theirs["block"][:, None] if steady else np.full((len(firsts), 1), "")
    fixed = {"the mean": _for_each(np.ones((len(firsts), 1)), summary.shape[1])}
    return _model(summary, effect, fixed, terms, blocks, moves_covariates)


def _is_across(
    contrast: Contrast, kind: str, columns: dict[str, Any], subjects: Any, level: str | None
) -> bool:
    """Whether what is tested has one value for each subject."""
    tested = contrast.scores or [kind]
    steady = {all(len(np.unique(columns[n][own])) == 1 for own in subjects) for n in tested}
    if len(steady) > 1:
        raise InputError("scores that are tested together must all vary within subjects, or none")
    across, name = steady.pop(), tested[0]
    if kind == "group" and not across:
        raise InputError("a subject is in two groups")
    compares_conditions = kind == "condition" and not contrast.is_alone(kind)
    if across and compares_conditions and len(subjects) < len(columns[kind]):
        raise InputError(
            "the design is rank-deficient: each subject has one condition only, so the two "
            "are confounded; to compare subjects, use a column 'group'"
        )
    if len(contrast.rows) == 2 and not across:
        raise InputError(f"to go with a contrast of conditions, {name!r} needs one value a subject")
    if across and level == "scans":
        raise InputError(f"{name!r} varies only across subjects, so the level must be subjects")
    return across


def _indicators(values: Any) -> Doubles:
    return np.equal.outer(values, np.unique(values)).astype(float)


def _term(values: Any) -> Doubles:
    return (
        _indicators(values)[:, 1:] if values.dtype.kind == "U" else values[:, None] - values.mean()
    )


def _for_each(columns: Doubles, observations: int) -> Doubles:
    """Each of a unit's observations gets columns of its own."""
    return np.kron(columns[:, None], np.eye(observations)[None]).astype(float)


def _independent(weights: Doubles) -> Doubles:
    """Orthonormal rows with the same span. A single row keeps its sign, which t needs."""
    from scipy.linalg import orth

    basis = orth(weights.T).T
    return weights[:1] if len(basis) == 1 else basis


def _summary(
    design: Design, kind: str, rows: list[Weights], columns: dict[str, Any], subjects: Any
) -> Doubles:
    """[subject, row, scan]: the weights for a contrast of means, or for a slope."""
    levels = names(rows)
    weights = _independent(matrix(rows, levels))
    if kind == "score" and len(levels) > 1:
        raise InputError("at the level of subjects, scores that vary within them are tested singly")
    summary = np.zeros((len(subjects), len(weights), len(design.images)))
    for own_summary, own in zip(summary, subjects, strict=True):
        subject = design.factors["subject"][own[0]]
        values = columns[levels[0] if kind == "score" else kind][own]
        if kind == "score":
            if not np.ptp(values):
                raise InputError(f"the score of subject {subject} does not vary")
            shares = (values - values.mean())[None] / (values.var() * len(values))
        elif lacking := [name for name in levels if name not in values]:
            raise InputError(f"subject {subject} has no scan of {lacking[0]!r}")
        else:
            shares = np.array([(values == name) / np.sum(values == name) for name in levels])
        own_summary[:, own] = weights @ shares
    return summary


def _subject_term(values: Any, subjects: Any, summary: Doubles) -> Doubles:
    """A covariate that varies within subjects is summarised as the scans are."""
    term = _term(values)
    if all(not np.ptp(term[own], axis=0).any() for own in subjects):
        term = term[[own[0] for own in subjects]]
        return _for_each(term - term.mean(axis=0), summary.shape[1])
    summarised = summary @ term
    differences = np.abs(summary.sum(axis=2)).max() < 1e-9 * np.abs(summary).max()
    return summarised if differences else summarised - summarised.mean(axis=0)


def _effect(kind: str, rows: list[Weights], columns: dict[str, Any], *, alone: bool) -> _Effect:
    from scipy.linalg import null_space

    count, named = len(columns["mean"]), names(rows)
    if kind == "score" or alone:
        weights = _independent(matrix(rows, named))
        if alone:
            values = np.equal.outer(columns[kind], named).astype(float)
        else:
            values = np.hstack([_term(columns[name]) for name in named])
        name = named[0] if kind == "score" else kind
        everyone, nothing = np.ones(count, bool), np.zeros((count, 0))
        return _Effect(name, values @ weights.T, len(weights), everyone, nothing)
    levels, labels = np.unique(columns[kind], return_inverse=True)
    weights, is_named = _independent(matrix(rows, levels)), np.isin(levels, named)
    others = np.eye(len(levels))[~is_named]
    codes = np.hstack([null_space(np.vstack([weights, is_named, others])), weights.T])
    return _Effect(kind, codes[labels], len(weights), is_named[labels], others.T[labels])


def _model(
    summary: Doubles | None,
    effect: _Effect,
    fixed: _Terms,
    covariates: _Terms,
    blocks: Any,
    moves_covariates: bool,
) -> Model:
    """Without blocks, signs are flipped.

    Freedman and Lane shuffle the residuals of the covariates' fit. It comes to the same to take
    that fit out of the data, and then to move the covariates with the labels.
    """
    each = 1 if summary is None else summary.shape[1]
    own, tested = _for_each(effect.columns, each), effect.tested * each
    fixed = fixed | {f"the other {effect.name}s": _for_each(effect.others, each)}
    _require_full_rank(fixed | covariates | {f"the tested {effect.name}": own})
    moving = np.concatenate([*(covariates.values() if moves_covariates else ()), own], axis=2)
    if blocks is None:
        codes = np.stack([-moving, moving], axis=1).reshape(-1, *moving.shape[1:])
        relabelling = Relabelling(2 * np.arange(len(moving)) + 1, None)
    else:
        codes, labels = np.unique(moving, axis=0, return_inverse=True)
        numbers = np.unique(blocks, axis=0, return_inverse=True)[1].ravel()
        members = [effect.named & (numbers == n) for n in np.unique(numbers[effect.named])]
        relabelling = Relabelling(labels.ravel(), [np.flatnonzero(m) for m in members])
    steady, nuisance = _basis(*fixed.values()), _basis(*fixed.values(), *covariates.values())
    effects = _basis(*fixed.values(), own)[:, -tested:]
    return Model(
        None if summary is None else summary.reshape(len(nuisance), -1),
        steady if moves_covariates else nuisance,
        nuisance,
        codes,
        tested,
        relabelling,
        float(np.linalg.norm(nuisance.T @ effects, 2)) if covariates else 0.0,
    )


def _flat(term: Doubles) -> Doubles:
    columns = term.reshape(term.shape[0] * term.shape[1], term.shape[2])
    return columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300)


def _basis(*terms: Doubles) -> Doubles:
    return np.linalg.qr(np.hstack([_flat(each) for each in terms]))[0]


def _require_full_rank(terms: _Terms) -> None:
    columns, before = list[Doubles](), list[str]()
    for title, term in terms.items():
        columns.append(_flat(term))
        count, width = (whole := np.hstack(columns)).shape
        if width >= count:
            raise InputError(
                f"the design is rank-deficient: {count} observations are too few for its terms"
            )
        if term.size and np.linalg.matrix_rank(whole, 1e-7) < width:
            raise InputError(
                f"the design is rank-deficient: {title} is constant, or confounded with "
                f"{' and '.join(before) or 'nothing else'}"
            )
        before += [title] * bool(term.size)
