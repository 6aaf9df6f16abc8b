"""One network for each target, written out: as plain equations, and as a MATLAB function.

Both start from members as `Member.describe` gives them, so they take the columns unscaled.
"""

import re
from collections.abc import Iterator, Sequence
from typing import Any

from iigatorch.core.errors import InputError

Described = dict[str, Any]
_DEFINITIONS = {
    "sigmoid": "sigmoid(z) = 1/(1 + exp(-z))",
    "softplus": "softplus(z) = log(1 + exp(z))",
    "relu": "relu(z) = max(z, 0)",
}
_IN_MATLAB = {
    "tanh": "tanh(H)",
    "sigmoid": "1 ./ (1 + exp(-H))",
    "softplus": "max(H, 0) + log1p(exp(-abs(H)))",
    "relu": "max(H, 0)",
}


def as_text(
    members: Sequence[Described], columns: Sequence[str], targets: Sequence[str], floors: Sequence[bool]
) -> str:
    """Every line is a remark after #, or an assignment that most languages read as it stands."""
    lines = [f"# {line}" for line in _legend(columns, targets, "x{}", "y{}")]
    lines += [f"# {_DEFINITIONS[name]}" for name in _DEFINITIONS if any(own["activation"] == name for own in members)]
    for member in members:
        inputs = [f"x{place + 1}" for place in range(len(columns))]
        for place, shift, knee in _logs(member):
            x = f"({inputs[place]} + {shift!r})"
            lines.append(f"u{place + 1} = log(max({x}, {knee!r})) + min({x}/{knee!r} - 1, 0)")
            inputs[place] = f"u{place + 1}"
        signals, (*hidden, last) = inputs, member["layers"]
        for depth, layer in enumerate(hidden, 1):
            units = [f"h{depth}_{unit + 1}" for unit in range(len(layer["bias"]))]
            for unit, name in enumerate(units):
                lines.append(
                    f"{name} = {member['activation']}({_sum(layer['bias'][unit], layer['weights'], unit, signals)})"
                )
            signals = units
        for unit, target in enumerate(member["targets"]):
            value = _sum(last["bias"][unit], last["weights"] + member["linear"], unit, signals + inputs)
            lines.append(f"y{target + 1} = {_finished(value, member, floors[target])}")
    return "\n".join(lines) + "\n"


def as_matlab(
    name: str,
    members: Sequence[Described],
    columns: Sequence[str],
    targets: Sequence[str],
    floors: Sequence[bool],
    fills: Sequence[float],
) -> str:
    """`fills` stand in for missing inputs. MATLAB's max and min skip NaN, so one would not show in the answer."""
    if not re.fullmatch(r"[A-Za-z]\w{0,62}", name, re.ASCII):
        raise InputError(f'"{name}" cannot name a MATLAB function. Begin with a letter, and use letters, digits and _.')
    lines = [f"function Y = {name}(X)", "% One row of X for each case, in the table's own units."]
    lines += [f"% {line}" for line in _legend(columns, targets, "X(:, {})", "Y(:, {})")]
    lines.append("% A missing value, NaN, gets its median in the training rows, or no level.")
    lines += [f"X(isnan(X(:, {place})), {place}) = {fill!r};" for place, fill in enumerate(fills, 1)]
    lines.append(f"Y = zeros(size(X, 1), {len(targets)});")
    for member in members:
        lines.append("U = X;")
        for place, shift, knee in _logs(member):
            x = f"(X(:, {place + 1}) + {shift!r})"
            lines.append(f"U(:, {place + 1}) = log(max({x}, {knee!r})) + min({x} / {knee!r} - 1, 0);")
        lines.append("H = U;")
        for depth, layer in enumerate(member["layers"], 1):
            lines += [f"W = {_matrix(layer['weights'])};", f"H = H * W + {_matrix([layer['bias']])};"]
            lines += [f"H = {_IN_MATLAB[member['activation']]};"] * (depth < len(member["layers"]))
        lines += [f"H = H + U * {_matrix(member['linear'])};"] * any(map(any, member["linear"]))
        for unit, target in enumerate(member["targets"]):
            lines.append(f"Y(:, {target + 1}) = {_finished(f'H(:, {unit + 1})', member, floors[target])};")
    return "\n".join([*lines, "end"]) + "\n"


def _legend(columns: Sequence[str], targets: Sequence[str], input_form: str, output_form: str) -> Iterator[str]:
    """A line break in a name would end the remark, and make code of the rest."""
    for names, form in ((columns, input_form), (targets, output_form)):
        for place, name in enumerate(names, 1):
            yield f"{form.format(place)} is {''.join(own if own.isprintable() else ' ' for own in name)}."
    if any(" = " in name for name in columns):
        yield "The column of a level is 1 where the text has that level, and otherwise 0."


def _logs(member: Described) -> list[tuple[int, float, float]]:
    logs = member["log"]
    return [(place, logs["shift"][place], logs["knee"][place]) for place, own in enumerate(logs["applies"]) if own]


def _sum(bias: float, weights: list[list[float]], unit: int, signals: Sequence[str]) -> str:
    terms = zip((row[unit] for row in weights), signals, strict=True)
    return repr(bias) + "".join(f" {'-' if w < 0 else '+'} {abs(w)!r}*{signal}" for w, signal in terms if w)


def _finished(value: str, member: Described, is_never_negative: bool) -> str:
    if exponent := member["exp"]:
        value = f"exp(min({value}, {exponent['ceiling']!r})) - ({exponent['shift']!r})"
    return f"max({value}, 0)" if is_never_negative else value


def _matrix(rows: list[list[float]]) -> str:
    return "[" + ";\n    ".join(", ".join(map(repr, row)) for row in rows) + "]"
