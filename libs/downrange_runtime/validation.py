"""pydantic's findings, as sentences that name the key at fault."""

import difflib
from collections.abc import Iterable, Iterator
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ConfigDict, RootModel, ValidationError

from downrange_formats.errors import quote
from downrange_formats.json_size import has_more_values
from downrange_formats.limits import MAX_REQUEST_VALUES
from downrange_runtime.errors import RefusedError

M = TypeVar("M", bound=BaseModel)


class Strict(BaseModel):
    """A model of what users write, where an unknown key is a typing error."""

    model_config = ConfigDict(extra="forbid", frozen=True)


def check_request_size(text: bytes, what: str) -> None:
    if has_more_values(text, MAX_REQUEST_VALUES):
        raise RefusedError(
            f"{what} has more than {MAX_REQUEST_VALUES:,} values, which is the limit",
            code="too_large",
        )


def validate(model: type[M], data: Any, what: str) -> M:
    """`data` is JSON as bytes, or plain values. `what` names it in the error."""
    try:
        if isinstance(data, bytes):
            check_request_size(data, what)
            return model.model_validate_json(data)
        return model.model_validate(data)
    except ValidationError as error:
        findings = []
        for finding in error.errors(include_url=False, include_context=False, include_input=False)[
            :10
        ]:
            path = ".".join(str(part)[:60] for part in finding["loc"])
            if finding["type"] == "extra_forbidden":
                *parents, key = finding["loc"]
                findings.append(
                    f"unknown key {quote(path)}{suggest(str(key), _keys(model, parents))}"
                )
            else:
                cause = finding["msg"].removeprefix("Value error, ")
                findings.append(f"{path}: {cause}" if path else cause)
        raise RefusedError(f"{what}: {'; '.join(findings)}", code="invalid") from None


def suggest(word: str, known: Iterable[str]) -> str:
    by_folded = {name.casefold(): name for name in known}
    nearest = difflib.get_close_matches(word[:256].casefold(), by_folded, n=1, cutoff=0)
    return f" (the nearest known one is {quote(by_folded[nearest[0]])})" if nearest else ""


def _keys(model: type[BaseModel], path: Iterable[int | str]) -> list[str]:
    fields = {field.alias or name: field for name, field in model.model_fields.items()}
    steps = [*(["root"] if issubclass(model, RootModel) else []), *path]
    for index, step in enumerate(steps):
        # A step that is not a field is a list index or a map key.
        if step in fields:
            inner = _models(fields[str(step)].annotation)
            return [key for each in inner for key in _keys(each, steps[index + 1 :])]
    return list(fields)


def _models(annotation: Any) -> Iterator[type[BaseModel]]:
    for argument in get_args(annotation):
        yield from _models(argument)
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
