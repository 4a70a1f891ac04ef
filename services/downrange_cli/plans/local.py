"""Running a plan file in the command's own process."""

import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

import typer

from downrange_buckets.collector import collector_paused
from downrange_buckets.plan import PlanError
from downrange_cli.output import print_json, say
from downrange_formats.plans.packing import MAX_PLAN_BYTES, check_size


def read(path: Path, contacts: Path | None = None) -> bytes:
    """With these contacts, or else with those that it names."""
    from downrange_formats.plans.contacts import with_contacts

    return with_contacts(_read(path), contacts, path.parent)


def _read(path: Path) -> bytes:
    if str(path) == "-":
        return sys.stdin.buffer.read(MAX_PLAN_BYTES + 1)
    check_size(path.stat().st_size)
    with path.open("rb") as file:
        return file.read() if path.is_file() else file.read(MAX_PLAN_BYTES + 1)


@contextmanager
def listing_errors(as_json: bool) -> Iterator[None]:
    try:
        yield
    except PlanError as error:
        if as_json:
            print_json({"errors": [asdict(each) for each in error.problems]})
        say(f"Error: {error}")
        raise typer.Exit(1) from None


@collector_paused()
def run(
    data: bytes,
    options: Mapping[str, Any],
    at: Sequence[float],
    profiles: Sequence[str],
    plot: Path | None,
    results: Path | None,
) -> dict[str, Any]:
    from downrange_formats.plans import answers
    from downrange_formats.plans.results import export_results

    result = answers.Source(data, options).run()
    found: dict[str, Any] = answers.document(result, at, profiles)
    if results:
        with results.open("wb") as file:
            file.writelines(export_results(result))
        say(f"Wrote {results}.")
    if plot:
        from downrange_cli.plans.plot import draw

        draw(result, found, plot)
        say(f"Wrote {plot}.")
    return found
