"""`backup` and `restore`."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, BinaryIO

import typer

from downrange_cli.options import Config, Json, new_app, on_this_machine
from downrange_cli.output import print_json, progress, say
from downrange_formats.sizes import format_size
from downrange_runtime.errors import RefusedError

if TYPE_CHECKING:
    from downrange_cli.backup.file import Manifest

app = new_app()
_STANDARD = Path("-")


@app.command()
def backup(
    file: Annotated[
        Path, typer.Argument(metavar="FILE", help="The file to write, or - for standard output.")
    ],
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace FILE if it exists.")
    ] = False,
    config: Config = None,
    as_json: Json = False,
) -> None:
    """Save all databases, as of one instant, in one file.

    The services may go on running. Messages that still wait in RabbitMQ are not saved.
    """
    from downrange_cli.backup import saving, server
    from downrange_cli.backup.file import Writer

    if file == _STANDARD and (as_json or sys.stdout.isatty()):
        raise typer.BadParameter("- needs standard output to itself, in a pipe or a file")
    on_this_machine("backup")
    _exit_on_termination()
    with (
        _written(file, overwrite) as stream,
        server.opened(config, may_create=False) as databases,
        progress("Saving", saving.count_documents(databases)) as advance,
    ):
        writer = Writer(stream)
        manifest = saving.save(databases, writer, advance)
    _report(f"Saved {format_size(writer.size)} in {file}", file, writer.size, manifest, as_json)


@app.command()
def restore(
    file: Annotated[
        Path, typer.Argument(metavar="FILE", help="The backup, or - for standard input.")
    ],
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Delete the data that is there now.")
    ] = False,
    check: Annotated[
        bool, typer.Option("--check", help="Only check the file. Needs no database.")
    ] = False,
    config: Config = None,
    as_json: Json = False,
) -> None:
    """Put a backup in place of all databases.

    No service may run. For the local stack: `downrange down`, restore, `downrange up --detach`.
    """
    from downrange_cli.backup import restoring, server
    from downrange_cli.backup.databases import check_formats
    from downrange_cli.backup.file import verify

    if not check:
        on_this_machine("restore")
    _exit_on_termination()
    with _seekable(file) as stream:
        name = "The input" if file == _STANDARD else str(file)
        whole, size = verify(stream, name), stream.seek(0, os.SEEK_END)
        check_formats({n: each.format for n, each in whole.manifest.databases.items()}, name)
        if not check:
            with (
                server.opened(config, may_create=True) as databases,
                progress("Restoring", size) as advance,
            ):
                restoring.restore(databases, whole, overwrite=overwrite, on_read=advance)
    done = f"{name} is whole" if check else "Restored"
    _report(done, file, size, whole.manifest, as_json)


def _report(done: str, file: Path, size: int, manifest: "Manifest", as_json: bool) -> None:
    instant = f"{manifest.instant:%Y-%m-%dT%H:%M:%SZ}"
    if as_json:
        formats = {name: each.format for name, each in manifest.databases.items()}
        about = {"instant": instant, "release": manifest.release, "formats": formats}
        print_json({"file": str(file), "bytes": size} | about)
    else:
        sentence = f"{done}: {', '.join(manifest.databases)}, as of {instant}."
        (say if file == _STANDARD else print)(sentence)


def _exit_on_termination() -> None:
    """In order, so that neither a part of a file nor a private MongoDB is left behind."""
    import signal

    for number in signal.SIGTERM, signal.SIGHUP:
        signal.signal(number, lambda number, _: sys.exit(128 + number))


@contextmanager
def _written(path: Path, overwrite: bool) -> Iterator[BinaryIO]:
    """A file that only its owner can read, and that appears once it is whole and on the disk."""
    import tempfile

    if path == _STANDARD:
        yield sys.stdout.buffer
        sys.stdout.buffer.flush()
        return
    if not path.parent.is_dir():
        raise RefusedError(f"There is no folder {path.parent}.")
    if path.exists() and not path.is_file():
        raise RefusedError(f"{path} is not a file. Name the file to write, as {path / 'NAME'}.")
    if path.exists() and not overwrite:
        raise RefusedError(f"{path} exists. --overwrite replaces it.")
    descriptor, draft = tempfile.mkstemp(".part", f"{path.name}.", path.parent)
    try:
        with os.fdopen(descriptor, "wb") as stream:
            yield stream
            stream.flush()
            os.fsync(descriptor)
        Path(draft).replace(path)
    finally:
        Path(draft).unlink(missing_ok=True)


@contextmanager
def _seekable(path: Path) -> Iterator[BinaryIO]:
    """A backup is read twice, so a pipe goes through a temporary file."""
    import shutil
    import tempfile

    with sys.stdin.buffer if path == _STANDARD else path.open("rb") as stream:
        if stream.seekable():
            yield stream
            return
        with tempfile.TemporaryFile() as copy:
            shutil.copyfileobj(stream, copy)
            yield copy
