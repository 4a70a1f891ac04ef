"""Parsing a formula. The text only ever selects from fixed tables, and is never executed."""

import math
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import islice
from typing import NamedTuple

from downrange_formats.errors import FormatError, quote
from downrange_formats.limits import MAX_FORMULA_PARTS
from downrange_formats.times import parse_duration
from downrange_runtime.validation import suggest
from downrange_telemetry.derived.functions import FUNCTIONS, OVER_TIME
from downrange_telemetry.derived.tree import Call, Node, Number, OverTime, Source, sources_in, walk

MAX_NESTING = 32
RATE_WINDOW_US = 60 * 10**6

Members = Iterable[tuple[str, str]]
"""The names that mean a member of a channel's values, each as that channel and the rest."""

_NAME = r"[^\W\d]\w*(?:\.\w+|\[[0-9]+\])*"
_TOKEN = re.compile(
    r"(?P<blank>\s+)"
    r"|(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?(?![\w.])|0[xX][0-9a-fA-F]+\b)"
    r"|(?P<duration>[0-9.][\w.]*)"
    rf"|(?P<word>{_NAME})"
    r"""|(?P<quoted>"(?:[^"]|"")*+"|`(?:[^`]|``)*+`)"""
    r"|(?P<state>'(?:[^']|'')*+')"
    r"|(?P<sign>\*\*|[<>=!]=|&&|\|\||[-+*/%^<>!(),\u00d7\u00f7\u2212\u2264\u2265\u2260])"
)
_SPELLINGS = {"**": "^", "&&": "and", "||": "or", "!": "not", "\u00d7": "*", "\u00f7": "/"}
_SPELLINGS |= {"\u2212": "-", "\u2264": "<=", "\u2265": ">=", "\u2260": "!="}
_LOGIC = "and", "or", "not"
CONSTANTS = {"pi": Number(math.pi), "true": Number(1, True), "false": Number(0, True)}
_NOT, _COMPARING, _SIGN = 3, 4, 7
_BINDING = {"or": 1, "and": 2, "+": 5, "-": 5, "*": 6, "/": 6, "%": 6, "^": 8}
_BINDING |= dict.fromkeys(("<", "<=", ">", ">=", "==", "!="), _COMPARING)
_STRAY = {
    **dict.fromkeys("\"`'", "this quote is never closed"),
    "=": "compare with ==, and give the channel's name apart from its formula",
    "&": "write `and`, or bit(x, n) for a bit",
    "|": "write `or`, or bit(x, n) for a bit",
}
_QUOTING = 'A name with other signs than letters, digits, _ and . goes in quotes, as "bus V"'


class Token(NamedTuple):
    kind: str
    text: str
    """Without its quotes."""
    at: int
    until: int


@dataclass(frozen=True, slots=True)
class _Literal:
    """A state or a duration, which may stand only in certain places."""

    token: Token


def fault(at: int, cause: str) -> FormatError:
    return FormatError(cause, column=at + 1)


def tokens(text: str) -> Iterator[Token]:
    at = 0
    while at < len(text):
        if not (match := _TOKEN.match(text, at)):
            cause = _STRAY.get(text[at]) or f"{quote(text[at])} means nothing here. {_QUOTING}"
            raise fault(at, cause)
        kind, word = str(match.lastgroup), match[0]
        if kind in ("quoted", "state"):
            word = word[1:-1].replace(2 * word[0], word[0])
        elif kind == "sign" or word in _LOGIC:
            kind, word = "sign", _SPELLINGS.get(word, word)
        if kind != "blank":
            yield Token(kind, word, at, match.end())
        at = match.end()
    yield Token("end", "", at, at)


def written(name: str) -> str:
    """A channel's name, as a formula must have it."""
    if re.fullmatch(_NAME, name) and name not in (*_LOGIC, *CONSTANTS):
        return name
    return '"{}"'.format(name.replace('"', '""'))


def with_renamed(text: str, name: str, to: str, members: Members = ()) -> str:
    ends = {each.at: each.until for each in tokens(text)}
    paths = {e.at: e.path for e in sources_in(parse(text, members)) if e.name == name}
    for at, path in sorted(paths.items(), reverse=True):
        text = f"{text[:at]}{written(to + path)}{text[ends[at] :]}"
    return text


def parse(text: str, members: Members = ()) -> Node:
    parser = _Parser(text, members)
    node = _value(parser.expression())
    parser.expect("")
    if not sources_in(node):
        raise fault(0, "a formula needs a channel, because that gives it its times")
    return node


class _Parser:
    def __init__(self, text: str, members: Members) -> None:
        self._tokens, self._depth = list(tokens(text))[::-1], 0
        self._members = {name + path: (name, path) for name, path in members}

    @property
    def _sign(self) -> str | None:
        """The next token if it is a sign, or an empty text at the end."""
        token = self._tokens[-1]
        return token.text if token.kind in ("sign", "end") else None

    def _takes(self, sign: str) -> bool:
        return self._sign == sign and bool(self._tokens.pop())

    def expect(self, sign: str) -> None:
        token = self._tokens[-1]
        if self._takes(sign):
            return
        if token.kind == "end":
            raise fault(token.at, "a closing bracket is missing")
        if token.kind == "sign":
            raise fault(token.at, f"{quote(token.text)} is out of place")
        raise fault(token.at, f"an operator is missing before {quote(token.text)}. {_QUOTING}")

    def expression(self, above: int = 0) -> Node | _Literal:
        """As far as its operators bind tighter than `above`."""
        self._depth += 1
        if self._depth > MAX_NESTING:
            raise fault(self._tokens[-1].at, f"a formula may be nested {MAX_NESTING} deep at most")
        left = self._operand()
        while (binding := _BINDING.get(sign := self._sign or "", 0)) > above:
            self._tokens.pop()
            # A power binds to the right, and its exponent may have a sign.
            right = self.expression(_SIGN if sign == "^" else binding)
            if binding != _COMPARING:
                left = Call(sign, (_value(left), _value(right)))
                continue
            left = _comparison(sign, left, right)
            while _BINDING.get(sign := self._sign or "") == _COMPARING:
                token = self._tokens.pop()
                middle, right = right, self.expression(binding)
                # It stands twice, so chains within chains would double again and again.
                if any(islice(walk(_value(middle)), MAX_FORMULA_PARTS, None)):
                    raise fault(token.at, "the formula is too large")
                left = Call("and", (left, _comparison(sign, middle, right)))
        self._depth -= 1
        return left

    def _operand(self) -> Node | _Literal:
        token = self._tokens.pop()
        match token[:2]:
            case "sign", "(":
                inner = self.expression()
                self.expect(")")
                return inner
            case "sign", "-":
                return Call("negative", (_value(self.expression(_SIGN)),))
            case "sign", "+":
                return _value(self.expression(_SIGN))
            case "sign", "not":
                return Call("not", (_value(self.expression(_NOT)),))
            case "number", _:
                return _number(token)
            case "word", _ if self._takes("("):
                return self._call(token)
            case "word", word if word in CONSTANTS:
                return CONSTANTS[word]
            case "word" | "quoted", name:
                name, path = self._members.get(name, (name, ""))
                return Source(name, path=path, at=token.at)
            case "state" | "duration", _:
                return _Literal(token)
        where = "at the end" if token.kind == "end" else f"before {quote(token.text)}"
        raise fault(token.at, f"a channel or a number is missing {where}")

    def _call(self, token: Token) -> Node:
        name, known = token.text, [*FUNCTIONS, *OVER_TIME]
        if name not in known:
            raise fault(token.at, f"there is no function {quote(name)}{suggest(name, known)}")
        given = [] if self._sign == ")" else [self.expression()]
        while self._takes(","):
            given.append(self.expression())
        self.expect(")")
        match given:
            case [argument, _Literal(Token("duration") as window)] if name in OVER_TIME:
                return _over_time(token, _value(argument), _duration(window))
            case [argument] if name == "rate":
                return _over_time(token, _value(argument), RATE_WINDOW_US)
        if name in OVER_TIME and (name not in FUNCTIONS or len(given) < 2):
            others = " For the mean of several channels, write avg(a, b)." * (name == "mean")
            cause = f"{name} takes a value and a window with a unit, as {name}(x, 30s).{others}"
            raise fault(token.at, cause.removesuffix("."))
        _, fewest, most, _ = FUNCTIONS[name]
        if not fewest <= len(given) <= most:
            wanted = f"{fewest} to {most}" if fewest < most else str(most)
            cause = f"{name} takes {wanted} argument{'s' * (most > 1)}, not {len(given)}"
            raise fault(token.at, cause)
        return Call(name, tuple(map(_value, given)))


def _value(node: Node | _Literal) -> Node:
    if not isinstance(node, _Literal):
        return node
    kind, text, at, _ = node.token
    if kind == "state":
        raise fault(
            at,
            "text in single quotes is a state, which a channel is compared to, as MODE == 'SAFE'. "
            f"A channel's name goes in double quotes, as {quote(written(text))[1:-1]}",
        )
    raise fault(at, f"{quote(text)} is no number. {_QUOTING}. A duration is only for a window")


def _number(token: Token) -> Number:
    value = float.fromhex(token.text[:200]) if "x" in token.text.lower() else float(token.text)
    if not math.isfinite(value) or len(token.text) > 200:
        raise fault(token.at, f"the number {quote(token.text)} is too large")
    return Number(value)


def _duration(token: Token) -> int:
    try:
        if window_us := parse_duration(token.text):
            return window_us
    except FormatError:
        pass
    cause = f"{quote(token.text)} is no window: write a number above 0 with us, ms, s, m, h or d"
    raise fault(token.at, cause)


def _over_time(token: Token, argument: Node, window_us: int) -> OverTime:
    if not sources_in(argument):
        raise fault(token.at, f"{token.text} over time needs a channel")
    return OverTime(token.text, argument, window_us)


def _comparison(sign: str, left: Node | _Literal, right: Node | _Literal) -> Node:
    for pair in ((left, right), (right, left)) if sign in ("==", "!=") else ():
        match pair:
            case Source(state=None) as source, _Literal(Token("state", state)):
                test = replace(source, state=state)
                return test if sign == "==" else Call("not", (test,))
    return Call(sign, (_value(left), _value(right)))
