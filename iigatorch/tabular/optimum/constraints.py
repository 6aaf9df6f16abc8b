"""Constraints as users write them, such as "a + b + c = 1". They are parsed into arithmetic, and never executed."""

import ast
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import pairwise

import numpy as np

from iigatorch.core.errors import InputError, quoted
from iigatorch.tables.columns import find_column

Values = Mapping[str, np.ndarray]
Term = Callable[[Values], np.ndarray]

_LONGEST = 2000
_OPERATORS = {ast.Add: np.add, ast.Sub: np.subtract, ast.Mult: np.multiply, ast.Div: np.divide, ast.Pow: np.power}
_OF_ONE = {"abs": np.abs, "sqrt": np.sqrt, "log": np.log, "exp": np.exp}
_OF_SEVERAL = {"min": np.minimum, "max": np.maximum}
_SPELLINGS = {"≤": "<=", "≥": ">=", "−": "-", "×": "*", "·": "*", "^": "**"}
# Such a comparison must hold by this share of its sides, which matters where they are whole numbers.
_STRICTLY = 1e-9


@dataclass(frozen=True)
class Constraint:
    text: str
    excess: Term
    """At most 0 where it holds, or 0 for an equality."""
    is_equality: bool
    names: frozenset[str]


def parsed(text: str, known: Sequence[str]) -> list[Constraint]:
    """One for each comparison in the text, so "0 <= a <= 1" gives two. A name may stand in backticks."""
    names: list[str] = []

    def placeholder(match: re.Match[str]) -> str:
        names.append(str(find_column(match[1] or match[0], known, "The model")))
        return f" _{len(names) - 1} "

    # Longest first, so that "cost per kg" is not taken for "cost". A name that reads as a number needs backticks.
    spelt = sorted((name for name in known if not re.fullmatch(r"[\d.]*", name)), key=len, reverse=True)
    pattern = "|".join([r"`([^`]+)`", *(rf"(?<![\w.]){re.escape(name)}(?![\w(])" for name in spelt)])
    source = re.sub(r"(?<![<>=!])=(?!=)", "==", re.sub(pattern, placeholder, text).translate(str.maketrans(_SPELLINGS)))
    try:
        tree = ast.parse(source.strip(), mode="eval").body if len(text) <= _LONGEST else None
        if not isinstance(tree, ast.Compare):
            raise SyntaxError
        sides = [_term(side, names, known) for side in (tree.left, *tree.comparators)]
        excesses = [_excess(relation, *pair) for relation, pair in zip(tree.ops, pairwise(sides), strict=True)]
    except InputError:
        raise
    except (SyntaxError, ValueError, OverflowError, RecursionError, MemoryError):
        raise InputError(
            f'The constraint "{text[:80]}" cannot be read. Write one such as "a + 2*b <= 10", with <=, >= or =, '
            f"+ - * / ^, and {', '.join([*_OF_ONE, *_OF_SEVERAL])}. Put an unusual name in backticks."
        ) from None
    if not names:
        raise InputError(f'The constraint "{text}" names none of {quoted(known)}.')
    return [
        Constraint(text, excess, isinstance(relation, ast.Eq), frozenset(names))
        for relation, excess in zip(tree.ops, excesses, strict=True)
    ]


def _excess(relation: ast.cmpop, left: Term, right: Term) -> Term:
    if not isinstance(relation, ast.Eq | ast.Lt | ast.LtE | ast.Gt | ast.GtE):
        raise SyntaxError
    low, high = (right, left) if isinstance(relation, ast.Gt | ast.GtE) else (left, right)
    if isinstance(relation, ast.Lt | ast.Gt):
        return lambda values: low(values) - high(values) + _STRICTLY * np.abs(high(values)) + np.finfo(float).tiny
    return lambda values: low(values) - high(values)


def _term(node: ast.expr, names: list[str], known: Sequence[str]) -> Term:
    def applied(function: Callable[..., np.ndarray], *arguments: ast.expr) -> Term:
        terms = [_term(argument, names, known) for argument in arguments]
        return lambda values: function(*(term(values) for term in terms))

    match node:
        case ast.Constant(value=int() | float() as number):
            constant = np.array(float(number))
            return lambda values: constant
        case ast.Name(id=word):
            if not (re.fullmatch(r"_\d+", word) and int(word[1:]) < len(names)):
                names.append(str(find_column(word, known, "The model")))
                word = f"_{len(names) - 1}"
            return lambda values: values[names[int(word[1:])]]
        case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
            return applied(np.negative if isinstance(sign, ast.USub) else np.positive, operand)
        case ast.BinOp(left=left, op=operator, right=right) if type(operator) in _OPERATORS:
            return applied(_OPERATORS[type(operator)], left, right)
        case ast.Call(func=ast.Name(id=word), args=[argument], keywords=[]) if word in _OF_ONE:
            return applied(_OF_ONE[word], argument)
        case ast.Call(func=ast.Name(id=word), args=[_, *_] as arguments, keywords=[]) if word in _OF_SEVERAL:
            return applied(lambda *parts: reduce(_OF_SEVERAL[word], parts), *arguments)
    raise SyntaxError
