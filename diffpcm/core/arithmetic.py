"""This module reads a formula such as "2 * wax + shape.size.0". Nothing in it is ever executed."""

import ast
import functools
import math
import operator
import re
from collections.abc import Callable

import numpy as np

from diffpcm.core.errors import InputError
from diffpcm.core.tracing import Numeric, numpy_for

MOST_CHARACTERS = 500
NUMBER = r"(?<![\w.])(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
_NAME = re.compile(rf"{NUMBER}|([^\W\d]\w*(?:\.\w+)*)(\s*\()?")
_OPERATORS: dict[type, Callable[..., Numeric]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
# Each has its name in NumPy, and its number of arguments.
_FUNCTIONS = {"min": ("minimum", 2), "max": ("maximum", 2)} | {
    name: (name, 1) for name in ("sqrt", "exp", "log", "sin", "cos", "tan")
}

Lookup = Callable[[str], Numeric]


def evaluate(text: str, lookup: Lookup) -> Numeric:
    """Work out a formula, with `lookup` for the value of each name in it."""
    tree, names = _parsed(text)

    def value(node: ast.expr) -> Numeric:
        match node:
            case ast.Constant(value=int() | float() as constant):
                return float(constant)
            case ast.Name(id=name):
                name = names[int(name[1:])]
                return math.pi if name == "pi" else lookup(name)
            case ast.UnaryOp(op=op, operand=operand) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)](value(operand))
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
                return _applied(_OPERATORS[type(op)], value(left), value(right))
            case ast.Call(func=ast.Name(id=name), args=given, keywords=[]) if (
                name in _FUNCTIONS and len(given) == _FUNCTIONS[name][1]
            ):
                values = list(map(value, given))
                return _applied(getattr(numpy_for(values), _FUNCTIONS[name][0]), *values)
        raise _refusal(text)

    return value(tree)


def _applied(function: Callable[..., Numeric], *values: Numeric) -> Numeric:
    """Apply a function. Plain numbers give NaN or `inf` where Python's own would raise."""
    if not all(isinstance(value, float) for value in values):
        return function(*values)
    with np.errstate(all="ignore"):
        return float(function(*map(np.float64, values)))


@functools.lru_cache(maxsize=1024)
def _parsed(text: str) -> tuple[ast.expr, list[str]]:
    """Parse a formula. Its names become _0, _1 and so on, since Python would not take a path."""
    if len(text) > MOST_CHARACTERS:
        raise InputError(f"A formula may have {MOST_CHARACTERS} characters, but one has more.")
    names: list[str] = []

    def renamed(found: re.Match[str]) -> str:
        if found[1] is None or (found[2] and found[1] in _FUNCTIONS):
            return found[0]
        if found[2]:
            raise _refusal(text)
        names.append(found[1])
        return f"_{len(names) - 1}"

    source = _NAME.sub(renamed, text.translate(str.maketrans("×−\n", "*- "))).replace("^", "**")
    try:
        if re.search(rf"#|(?:{NUMBER})(?![eE\d.])[^\W\d]", source):
            raise SyntaxError
        return ast.parse(source.strip(), mode="eval").body, names
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise _refusal(text) from None


def _refusal(text: str) -> InputError:
    return InputError(
        f"The formula {text!r} cannot be read. It may have numbers, names, brackets, + - * / ^, "
        f"pi, and the functions {', '.join(_FUNCTIONS)}."
    )
