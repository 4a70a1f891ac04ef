"""What a formula is once it has been parsed. `at` is a place in its text, from 0."""

from collections.abc import Iterator
from dataclasses import dataclass, field

from downrange_telemetry.derived.functions import POINTWISE


@dataclass(frozen=True, slots=True)
class Number:
    value: float
    is_truth: bool = False


@dataclass(frozen=True, slots=True)
class Source:
    name: str
    state: str | None = None
    """With one, its value is whether the channel has this text."""
    is_sifted: bool = False
    """Only its finite numbers count, as in the derived channels of the settings."""
    path: str = ""
    """Of the member that is meant, if the channel's values are objects or lists."""
    at: int = field(default=0, compare=False, repr=False)


@dataclass(frozen=True, slots=True, eq=False)
class Call:
    function: str
    arguments: tuple["Node", ...]


@dataclass(frozen=True, slots=True, eq=False)
class OverTime:
    function: str
    argument: "Node"
    window_us: int


Node = Number | Source | Call | OverTime


def children(node: Node) -> tuple[Node, ...]:
    if isinstance(node, OverTime):
        return (node.argument,)
    return node.arguments if isinstance(node, Call) else ()


def walk(node: Node, into_windows: bool = True) -> Iterator[Node]:
    """From left to right, as the text has them."""
    waiting = [node]
    while waiting:
        yield (node := waiting.pop())
        if into_windows or not isinstance(node, OverTime):
            waiting += reversed(children(node))


def sources_in(node: Node) -> list[Source]:
    return [each for each in walk(node) if isinstance(each, Source)]


def operands(node: Node) -> list[Source | OverTime]:
    """Its parts that have times of their own. All above them is worked out instant by instant."""
    found = walk(node, into_windows=False)
    return list(dict.fromkeys(each for each in found if isinstance(each, Source | OverTime)))


def is_truth(node: Node) -> bool:
    """Whether its values are booleans."""
    match node:
        case Call("if", (_, *choices)):
            return all(map(is_truth, choices))
        case Call(function):
            return POINTWISE[function].is_test
        case Source():
            return node.state is not None
    return isinstance(node, Number) and node.is_truth


def reach_us(node: Node) -> int:
    """How far its windows look back, one within another."""
    own = node.window_us if isinstance(node, OverTime) else 0
    return own + max(map(reach_us, children(node)), default=0)
