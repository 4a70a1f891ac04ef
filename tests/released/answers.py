"""Comparing a release's answers with today's, which may have more fields but no other values."""

import json
import re

# Release 0.2.0 wrote CSV that could not be imported as it was. Each pattern finds just those cells.
_WHOLE_FLOAT = r"(?m)^(\d+,\d+,\d+)(?=,|$)", r"\1.0"
_CORRECTIONS = {
    "/samples?channel=text&format=csv": (r",\r\n", ',""\r\n'),
    "/archive/values?channel=wave_V&channel=sparse&format=csv": _WHOLE_FLOAT,
    "/archive/values?channel=doubled&format=csv": _WHOLE_FLOAT,
}


def corrected(answers):
    """A release's answers by their questions, as today's code is to give them."""
    return answers | {
        question: re.sub(*correction, answer)
        for question, answer in answers.items()
        for ending, correction in _CORRECTIONS.items()
        if question.endswith(ending)
    }


def with_derived_listed(answers):
    """Release 0.2.0 left the derived channel of `settings.yaml` out of its vehicle's channels."""
    made = {"name": "doubled", "derived": "polynomial(wave_V, 0.0, 2.0)"}
    return answers | {
        question: {"channels": sorted([*answer["channels"], made], key=lambda each: each["name"])}
        for question, answer in answers.items()
        if question.endswith("/channels")
    }


def differences(released, current, path=""):
    if isinstance(released, dict) and isinstance(current, dict):
        for key, value in released.items():
            if key in current:
                yield from differences(value, current[key], f"{path} {key}".strip())
            else:
                yield f"{path} {key} is gone".strip()
    elif isinstance(released, list) and isinstance(current, list):
        if len(released) != len(current):
            yield f"{path} had {len(released)} items, and has {len(current)}"
        for index, pair in enumerate(zip(released, current, strict=False)):
            yield from differences(*pair, f"{path} {index}")
    # As text, so that 1, 1.0 and true differ, and 0.0 and -0.0.
    elif json.dumps(released) != json.dumps(current):
        yield f"{path} was {released!r}, and is {current!r}"


def fields(steps):
    """The fields that the answers have, as a surface. Most answers have no model to tell them."""
    found = {}

    def look(path, value):
        if isinstance(value, dict):
            found.setdefault(path, {}).update(dict.fromkeys(value))
            for key, each in value.items():
                look(f"{path} .{key}", each)
        elif isinstance(value, list):
            for each in value:
                look(path, each)

    for answers in steps.values():
        for question, answer in answers.items():
            look(question, answer)
    return {path: list(names) for path, names in found.items()}
