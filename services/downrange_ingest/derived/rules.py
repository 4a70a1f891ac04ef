"""Whether a formula can be set, and what a user should know about one."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from itertools import islice

from downrange_formats.errors import FormatError, quote
from downrange_formats.limits import INTERNAL, MAX_FORMULAS, MAX_WINDOW_SAMPLES
from downrange_runtime.errors import RefusedError
from downrange_runtime.validation import suggest
from downrange_telemetry import members
from downrange_telemetry.channels import WIDE, Channel, Directory
from downrange_telemetry.derived import tree
from downrange_telemetry.derived.formulas import Formula, Formulas, expanded, visible
from downrange_telemetry.derived.syntax import CONSTANTS, fault, parse, tokens, written
from downrange_telemetry.samples import Samples
from downrange_telemetry.values import BOOL, NUMBERS, OBJECT, TEXT

_SHOWN_AROUND = 40


def parsed(name: str, expression: str, defined: Formulas, directory: Directory) -> Formula:
    """Which names mean members is settled here, so that later channels cannot change it."""
    with _refusing(expression, directory.entries):
        names = {each.name for each in tree.sources_in(parse(expression))} - defined.keys()
        unknown = (each for each in names if not directory[each].has_data)
        held = {each: members.holder(each, directory.entries) for each in unknown}
        inner = [(base, each[len(base) :]) for each, base in held.items() if base]
        return Formula(name, expression, parse(expression, inner))


def checked(formula: Formula, defined: Formulas, directory: Directory) -> Formula:
    """In terms of stored channels. `defined` are the vehicle's formulas, as they were written."""
    name = formula.name
    if directory[name].has_data:
        cause = f"{quote(name)} is a channel with samples of its own. Choose another name."
        raise RefusedError(cause, code="conflict")
    check_not_in_settings(name, defined)
    if len(defined.keys() | {name}) > MAX_FORMULAS:
        cause = f"A vehicle may have {MAX_FORMULAS:,} derived channels at most."
        raise RefusedError(cause, code="too_large")
    others = visible(defined, directory) | {name: formula}
    with _refusing(formula.expression, directory.entries):
        _check_names(formula, others, directory)
        whole = expanded(formula, others)
        _check_windows(whole, directory)
    for user in users_of(name, others, directly=False):
        try:
            _check_windows(expanded(others[user], others), directory)
        except FormatError as error:
            cause = f"{quote(user)} uses it, and would be refused: {error.cause}."
            raise RefusedError(cause, code="invalid") from None
    return whole


def check_not_in_settings(name: str, defined: Formulas) -> None:
    if name in defined and defined[name].is_from_settings:
        cause = f"{quote(name)} is defined in the settings, under archive.derived. Change it there."
        raise RefusedError(cause, code="conflict")


def users_of(name: str, defined: Formulas, *, directly: bool = True) -> list[str]:
    found, waiting = set(), [name]
    while waiting:
        used = waiting.pop()
        new = {n for n, each in defined.items() if used in each.sources and n not in found}
        found |= new
        waiting += () if directly else new
    return sorted(each for each in found if not defined[each].is_from_settings)


def _check_names(formula: Formula, others: Formulas, directory: Directory) -> None:
    known = (directory.entries.keys() | others.keys()) - INTERNAL
    following = list(tokens(formula.expression))
    for before, token in zip([following[-1], *following], following, strict=False):
        if token.kind == "word" and token.text in CONSTANTS.keys() & known:
            cause = f"{token.text} is a constant and also a channel. For the channel write "
            raise fault(token.at, f"{cause}{written(token.text)}, and else the number")
        if token.kind == "quoted" and token.text not in known and before.text in ("==", "!="):
            cause = f"there is no channel {quote(token.text)}. A state goes in single quotes"
            raise fault(token.at, f"{cause}, as MODE == 'SAFE'")
    for source in tree.sources_in(formula.node):
        name, kinds = quote(source.name, 300), directory[source.name].kinds
        if source.name not in known:
            near = suggest(source.name, map(written, known - {formula.name}))
            raise fault(source.at, f"there is no channel {name}{near}")
        if source.name in others or source.path or not kinds:
            continue
        if source.state is None and not kinds & (NUMBERS | 1 << BOOL):
            example = f". Compare it to a state, as {written(source.name)} == 'SAFE'"
            example *= kinds >> TEXT & 1
            if kinds >> OBJECT & 1:
                example = ". Name a member of its values, as in nav.x or nav.wheels[2]"
            raise fault(source.at, f"{name} has no numbers{example}")
        if source.state is not None and not kinds >> TEXT & 1:
            raise fault(source.at, f"{name} has no text. Compare it to a number, without quotes")


def check_members(formula: Formula, recent: Mapping[str, Samples]) -> None:
    """No list of a channel's members is kept, so its last few samples have to show them."""
    with _refusing(formula.expression):
        for source in (each for each in tree.sources_in(formula.node) if each.path):
            whole, name = recent.get(source.name, Samples.empty()), source.name + source.path
            own, has_it = members.taken(whole, source.path)
            kinds = set(own.kind[has_it].tolist())
            if not any(kind == TEXT if source.state is not None else kind < TEXT for kind in kinds):
                lacks = "numbers" if source.state is None else "text"
                cause = f"{quote(name, 300)} has no {lacks} in the last samples of its channel"
                paths = {e for value in whole.values() for e in islice(members.paths(value), 1_000)}
                known = {source.name + each for each in paths}
                if kinds:
                    known = {each for each in known if each.startswith(name)} - {name}
                raise fault(source.at, cause + suggest(name, known))


def _check_windows(formula: Formula, directory: Directory) -> None:
    for window in tree.walk(formula.node):
        for source in tree.sources_in(window) if isinstance(window, tree.OverTime) else ():
            count = _samples_in(directory[source.name], tree.reach_us(window))
            if count > MAX_WINDOW_SAMPLES:
                cause = f"the window would hold some {count:,} samples of {quote(source.name)}"
                raise fault(source.at, f"{cause}, and the limit is {MAX_WINDOW_SAMPLES:,}")


def _samples_in(channel: Channel, window_us: int) -> int:
    """If it goes on as it has."""
    mean = (channel.last - channel.first) / (channel.count - 1) if channel.count > 1 else window_us
    return round(window_us / max(1, channel.period or max(channel.steps, default=mean)))


@contextmanager
def _refusing(expression: str, channels: Iterable[str] = ()) -> Iterator[None]:
    """With the cause, and below it the text with a mark at the place."""
    try:
        yield
    except FormatError as error:
        error = _unquoted(expression, int(error.column or 1) - 1, channels) or error
        at = int(error.column or 1) - 1
        start = max(0, at - _SHOWN_AROUND)
        shown = (e if e.isprintable() else " " for e in expression[start : at + _SHOWN_AROUND])
        mark = f"  {''.join(shown)}\n  {' ' * (at - start)}^"
        raise RefusedError(f"The formula is refused at {error}.\n{mark}", code="invalid") from None


def _unquoted(expression: str, at: int, channels: Iterable[str]) -> FormatError | None:
    """A name such as `Thrust (N)` would be taken for a function, and `bus-V` for a difference."""
    for name in sorted(channels, key=len, reverse=True):
        start = expression.find(name, max(0, at - len(name) + 1), at + len(name))
        is_bare = start >= 0 and expression[start - 1 : start] not in ('"', "'", "`")
        is_text = name.isprintable() and any(map(str.isalpha, name)) and name not in CONSTANTS
        if is_bare and is_text and written(name) != name:
            return fault(start, f"this channel's name goes in double quotes, as {written(name)}")
    return None


def warnings(formula: Formula, directory: Directory) -> list[str]:
    """Of one that is in terms of stored channels."""
    if missing := formula.missing(directory):
        return [f"It has no samples, because {', '.join(map(quote, missing))} has none."]
    first, end = formula.span(directory)
    said = ["It has no samples, because its sources have no time in common."] * (first > end)
    return said + [
        f"{quote(name)} has integers beyond 2^53, which a formula rounds to 16 digits."
        for name in formula.sources
        if directory[name].kinds & WIDE
    ]


def state_warnings(formula: Formula, name: str, labels: object) -> list[str]:
    """A misspelt state would only ever be false. Older data may still have one that is gone."""
    known = list(map(str, labels.values())) if isinstance(labels, dict) else []
    states = {e.state for e in tree.sources_in(formula.node) if e.name + e.path == name}
    return [
        f"{quote(name)} has no state {quote(state)}{suggest(state, known)}."
        for state in sorted(filter(None, states))
        if known and state not in known
    ]
