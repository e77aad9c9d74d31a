"""Contrasts, such as 'task - rest', '-score' or '(task - rest) * (patients - controls)'."""

import ast
import re
from collections.abc import Iterable
from dataclasses import dataclass

from emitomo._core.errors import InputError

from .design import Design, squeezed

_Term = frozenset[tuple[str, str]]  # a product of (kind, name); an empty one is the number 1
_LONGEST = 1000


@dataclass(frozen=True)
class Contrast:
    """The weight of each name, by its kind: 'condition', 'group' or 'score'."""

    weights: dict[str, dict[str, float]]

    @classmethod
    def parse(cls, text: str, design: Design, scores: Iterable[str]) -> "Contrast":
        known = [("score", name) for name in scores]
        known += [
            (k, str(name))
            for k in ("group", "condition")
            for name in dict.fromkeys(design.factors[k])
            if name
        ]
        terms = {term: weight for term, weight in _terms(text, known).items() if weight}
        kinds = {frozenset(kind for kind, _ in term) for term in terms}
        if len(kinds) != 1 or not (own := kinds.pop()) or len(own - {"condition"}) > 1:
            raise InputError(
                f"the contrast {text!r} must compare conditions or groups, or name a score, or be "
                "a contrast of conditions times one of those"
            )
        first, weights = next(iter(terms)), dict[str, dict[str, float]]()
        for kind, name in first:
            rest = first - {(kind, name)}
            weights[kind] = {dict(t)[kind]: w for t, w in terms.items() if rest <= t}
        if len(own) == 2:
            (a, one), (b, other) = weights.items()
            weights[a] = one = {name: w / terms[first] for name, w in one.items()}
            product = {frozenset({(a, m), (b, n)}): one[m] * other[n] for m in one for n in other}
            if any(abs(product.get(t, 0) - terms.get(t, 0)) > 1e-9 for t in {*terms, *product}):
                raise InputError(f"the contrast {text!r} must be a product of two contrasts")
        for kind, each in weights.items():
            if kind == "score" and len(each) > 1:
                raise InputError("a contrast has one score; give the others as `covariates`")
            if kind != "score" and abs(sum(each.values())) > 1e-6 * max(map(abs, each.values())):
                raise InputError(f"the weights of the {kind}s in {text!r} must add up to zero")
        return cls(weights)


def _terms(text: str, known: list[tuple[str, str]]) -> dict[_Term, float]:
    """Names may hold spaces and hyphens, so they are replaced before Python's parser sees them."""
    names = {squeezed(name): (kind, name) for kind, name in known}
    order = sorted(names, key=len, reverse=True)
    pattern = r"(?<![\w.])(" + "|".join(map(re.escape, order or ["\0"])) + r")(?![\w.])"
    plain = squeezed(text.replace("\u2212", "-").replace("\u2013", "-").replace(">", "-"))
    source = re.sub(pattern, lambda found: f"_{order.index(found[1])}", plain)
    if unknown := re.search(r"(?<![\w.])[^\W\d_][\w.]*", source):
        listed = ", ".join(name for _, name in known[::-1][:20]) or "none"
        raise InputError(f"{unknown[0]!r} is no condition, group or score; the design has {listed}")

    def value(node: ast.expr) -> dict[_Term, float]:
        match node:
            case ast.Name(id=name):
                return {frozenset({names[order[int(name[1:])]]}): 1.0}
            case ast.Constant(value=int() | float() as number) if abs(number) < 1e30:
                return {frozenset(): float(number)}
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=inner):
                return _product(
                    value(inner), {frozenset(): -1 if isinstance(sign, ast.USub) else 1}
                )
            case ast.BinOp(left=left, op=ast.Add() | ast.Sub() as sign, right=right):
                a, b, k = value(left), value(right), -1 if isinstance(sign, ast.Sub) else 1
                return {term: a.get(term, 0) + k * b.get(term, 0) for term in a | b}
            case ast.BinOp(left=left, op=ast.Mult(), right=right):
                return _product(value(left), value(right))
            case ast.BinOp(left=left, op=ast.Div(), right=ast.Constant() as right):
                return _product(value(left), {frozenset(): 1 / value(right)[frozenset()]})
        raise SyntaxError

    try:
        return value(ast.parse(source if len(source) < _LONGEST else "", mode="eval").body)
    except (SyntaxError, ValueError, ZeroDivisionError, RecursionError, MemoryError):
        raise InputError(f"the contrast {text[:80]!r} is not a sum such as 'task - rest'") from None


def _product(a: dict[_Term, float], b: dict[_Term, float]) -> dict[_Term, float]:
    if {kind for term in a for kind, _ in term} & {kind for term in b for kind, _ in term}:
        raise SyntaxError
    return {m | n: a[m] * b[n] for m in a for n in b}
