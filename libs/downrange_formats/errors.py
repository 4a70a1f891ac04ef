"""The one error that readers raise for bad input."""


class FormatError(ValueError):
    """Input that cannot be read. The message names the cause and, if there is one, the remedy."""

    def __init__(
        self, cause: str, *, line: int | None = None, column: int | str | None = None
    ) -> None:
        place = [f"line {line}"] if line is not None else []
        place += [f"column {column}"] if column is not None else []
        super().__init__(f"{', '.join(place)}: {cause}" if place else cause)
        self.cause, self.line, self.column = cause, line, column


def quote(value: object, most: int = 60) -> str:
    """A user's value for an error message: escaped, and cut so that it cannot flood a log."""
    text = repr(value)
    return text if len(text) <= most else f"{text[:most]}…"
