"""Contrasts, such as 'task - rest', '-score', 'a - b, b - c' or '(task - rest) * age'."""

import ast
import re
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise, product

import numpy as np

from emitomo._core.arrays import Doubles
from emitomo._core.errors import InputError

from .design import Design, squeezed

_Term = frozenset[tuple[str, str]]  # a product of (kind, name); an empty one is the number 1
_Row = dict[_Term, float]
Weights = dict[str, float]
_LONGEST, _MOST_ROWS = 1000, 1000
_FACTORS = ("group", "condition")


@dataclass(frozen=True)
class Contrast:
    """Rows of weights for each kind of name: 'condition', 'group', 'score' or 'mean'.

    Several rows are tested together, by F.
    """

    rows: dict[str, list[Weights]]

    @classmethod
    def parse(cls, text: str, design: Design, scores: Iterable[str]) -> "Contrast":
        parts = [_factors(row, text) for row in _rows(text, design, scores)]
        if len({frozenset(each) for each in parts}) > 1:
            raise InputError(f"the parts of the contrast {text!r} must be of one kind")
        contrast = cls({kind: [each[kind] for each in parts] for kind in parts[0]})
        for kind in set(contrast.rows) & set(_FACTORS):
            if len({len(row) == 1 for row in contrast.rows[kind]}) > 1:
                raise InputError(f"{text!r} must either compare {kind}s, or name each one alone")
        if len(contrast.rows) == 2:
            first, second = (matrix(rows, names(rows)) for rows in contrast.rows.values())
            whole = [np.kron(a, b) for a, b in zip(first, second, strict=True)]
            ranks = [np.linalg.matrix_rank(each) for each in (whole, first, second)]
            if ranks[0] != ranks[1] * ranks[2]:
                raise InputError(f"the contrast {text!r} must be a product of two contrasts")
        return contrast

    @property
    def scores(self) -> list[str]:
        return names(self.rows.get("score", []))

    def is_alone(self, kind: str) -> bool:
        """Whether it tests means against zero, and not against each other."""
        return kind != "score" and len(self.rows[kind][0]) == 1

    @property
    def needs_contrast_images(self) -> bool:
        return all(map(self.is_alone, self.rows))


def names(rows: list[Weights]) -> list[str]:
    return list(dict.fromkeys(name for row in rows for name in row))


def matrix(rows: list[Weights], columns: Iterable[str]) -> Doubles:
    return np.array([[row.get(name, 0.0) for row in rows] for name in columns]).T


def _factors(row: _Row, text: str) -> dict[str, Weights]:
    """One row, as a product of weights of one or two kinds."""
    terms = {term: weight for term, weight in row.items() if weight}
    kinds = {frozenset(kind for kind, _ in term) for term in terms}
    if len(kinds) != 1 or not (own := kinds.pop()) or len(own - {"condition"}) > 1:
        raise InputError(
            f"the contrast {text!r} must compare conditions or groups, or name a score, or be "
            "a contrast of conditions times one of those; 'mean' tests contrast images"
        )
    first, weights = next(iter(terms)), dict[str, Weights]()
    for kind, name in sorted(first):
        rest = first - {(kind, name)}
        weights[kind] = {dict(t)[kind]: w for t, w in terms.items() if rest <= t}
    if len(own) == 2:
        (a, one), (b, other) = weights.items()
        weights[a] = one = {name: w / terms[first] for name, w in one.items()}
        whole = {frozenset({(a, m), (b, n)}): one[m] * other[n] for m in one for n in other}
        if any(abs(whole.get(t, 0) - terms.get(t, 0)) > 1e-9 for t in {*terms, *whole}):
            raise InputError(f"the contrast {text!r} must be a product of two contrasts")
    for kind, each in weights.items():
        if kind == "score" and len(each) > 1:
            raise InputError("a contrast has one score; give the others as `covariates`")
        if len(each) > 1 and abs(sum(each.values())) > 1e-6 * max(map(abs, each.values())):
            raise InputError(f"the weights of the {kind}s in {text!r} must add up to zero")
    return weights


def _meanings(design: Design, scores: Iterable[str]) -> dict[str, list[_Row]]:
    """A factor's own name stands for every difference among its levels."""
    found: dict[str, list[_Row]] = {"mean": [{frozenset({("mean", "")}): 1.0}]}
    known = [("score", name) for name in scores]
    for kind in _FACTORS:
        levels = [(kind, str(name)) for name in dict.fromkeys(design.factors[kind]) if name]
        if len(levels) > 1:
            found[kind] = [{frozenset({a}): 1.0, frozenset({b}): -1.0} for a, b in pairwise(levels)]
        known += levels
    return found | {squeezed(each[1]): [{frozenset({each}): 1.0}] for each in known}


def _rows(text: str, design: Design, scores: Iterable[str]) -> list[_Row]:
    """Names may hold spaces and hyphens, so they are replaced before Python's parser sees them."""
    meanings = _meanings(design, scores)
    order = sorted(meanings, key=len, reverse=True)
    pattern = r"(?<![\w.])(" + "|".join(map(re.escape, order)) + r")(?![\w.])"
    plain = squeezed(text.replace("\u2212", "-").replace("\u2013", "-").replace(">", "-"))
    source = re.sub(pattern, lambda found: f"_{order.index(found[1])}", plain)
    if unknown := re.search(r"(?<![\w.])[^\W\d_][\w.]*", source):
        own = [name for name in meanings if name not in ("mean", *_FACTORS)]
        listed = ", ".join(own[::-1][:20]) or "none"
        raise InputError(f"{unknown[0]!r} is no condition, group or score; the design has {listed}")

    def value(node: ast.expr) -> list[_Row]:
        match node:
            case ast.Name(id=name):
                return meanings[order[int(name[1:])]]
            case ast.Tuple(elts=[_, *_] as parts):
                return [row for part in parts for row in value(part)]
            case ast.Constant(value=int() | float() as number) if abs(number) < 1e30:
                return [{frozenset(): float(number)}]
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=inner):
                factor = -1 if isinstance(sign, ast.USub) else 1
                return _products(value(inner), [{frozenset(): factor}])
            case ast.BinOp(left=left, op=ast.Add() | ast.Sub() as sign, right=right):
                (a,), (b,), k = value(left), value(right), -1 if isinstance(sign, ast.Sub) else 1
                return [{term: a.get(term, 0) + k * b.get(term, 0) for term in a | b}]
            case ast.BinOp(left=left, op=ast.Mult(), right=right):
                return _products(value(left), value(right))
            case ast.BinOp(left=left, op=ast.Div(), right=ast.Constant() as right):
                return _products(value(left), [{frozenset(): 1 / value(right)[0][frozenset()]}])
        raise SyntaxError

    try:
        return value(ast.parse(source if len(source) < _LONGEST else "", mode="eval").body)
    except (SyntaxError, ValueError, ZeroDivisionError, RecursionError, MemoryError):
        raise InputError(f"the contrast {text[:80]!r} is not a sum such as 'task - rest'") from None


def _products(left: list[_Row], right: list[_Row]) -> list[_Row]:
    kinds = [{kind for row in each for term in row for kind, _ in term} for each in (left, right)]
    if kinds[0] & kinds[1] or len(left) * len(right) > _MOST_ROWS:
        raise SyntaxError
    return [{m | n: a[m] * b[n] for m in a for n in b} for a, b in product(left, right)]
