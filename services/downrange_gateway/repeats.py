"""A parameter that takes one value must not be given several: all but the last would be lost."""

from typing import Any, get_args, get_origin

from fastapi import Request
from fastapi.dependencies.utils import get_flat_params

from downrange_runtime.errors import RefusedError

_SEVERAL_CHANNELS = "Ask for each in turn, or use /vehicles/N/archive/values, which takes several."


async def refuse_repeats(request: Request) -> None:
    """Every route depends on it. The same value given twice loses nothing, and passes."""
    query = request.query_params
    clashing = {name for name, value in query.multi_items() if value not in ("", query[name])}
    if not (clashing := clashing - request.path_params.keys()):
        return
    for field in get_flat_params(request.scope["route"].dependant):
        name = field.alias
        if name in clashing and not _is_list(field.field_info.annotation):
            remedy = _SEVERAL_CHANNELS if name == "channel" else "Give it once."
            raise RefusedError(
                f"{name}: this route takes one value, and got {len(query.getlist(name))}. {remedy}",
                code="invalid",
            )


def _is_list(annotation: Any) -> bool:
    """Also one that is optional or annotated."""
    is_plain_list = get_origin(annotation) in (list, tuple, set, frozenset)
    return is_plain_list or any(map(_is_list, get_args(annotation)))
