"""`store mkdir`, `put`, `get`, `ls`, `du`, `mv`, `cp`, `rm`, `link` and `announce`."""

import sys
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from downrange.store_paths import child, clean, split
from downrange_cli.options import Json, new_app, usage, with_client
from downrange_cli.output import cell, print_json, print_table, progress, say
from downrange_formats.sizes import format_size, parse_size
from downrange_formats.times import format_time
from downrange_runtime.errors import RefusedError

if TYPE_CHECKING:
    from downrange import Client
    from downrange.commands.quota import Moved
    from downrange.store_messages import Node
    from downrange.store_transfers import Transfer

app = new_app("Put, get, list and arrange the files of the ground store.")

Recursive = Annotated[bool, typer.Option("--recursive", "-r", "-R", help="With all that it holds.")]
Force = Annotated[bool, typer.Option("--force", "-f", help="Replace a file that is there.")]
Bytes = Annotated[bool, typer.Option("--bytes", "-b", help="Print sizes in bytes.")]


def typed_path(path: str) -> str:
    """As people type a container, it may end in a slash."""
    return clean(path[:-1] if path.endswith("/") and path.strip("/") else path)


def report(as_json: bool, document: Any, sentence: str) -> None:
    if as_json:
        print_json(document)
    else:
        print(cell(sentence))


async def _destination(client: "Client", to: str, name: str) -> str:
    """As with `cp` and `mv`, a container as the destination means: into it."""
    is_container = to.endswith("/")
    try:
        is_container = is_container or (await client.store.stat(to)).kind == "container"
    except RefusedError as error:
        if error.code != "not_found":
            raise
    return child(typed_path(to), name) if is_container and name else typed_path(to)


@contextmanager
def _bar(label: str) -> Iterator[Callable[[int, int], None]]:
    with progress(label, 1) as advance:
        yield lambda done, total: advance(
            done / max(total, done, 1), f"{format_size(done)} of {format_size(max(total, done))}"
        )


def _report_transfer(as_json: bool, result: "Transfer", verb: str, place: str) -> None:
    for each in result.skipped:
        say(f"Skipped {each['path']}: {each['reason']}.")
    files = f"{result.files:,} file{'s' * (result.files != 1)}"
    sentence = f"{verb} {files}, {format_size(result.bytes)}: {place}"
    report(as_json, {"path": place} | asdict(result), sentence)


@app.command()
def mkdir(
    path: str,
    _: Annotated[bool, typer.Option("--parents", "-p", hidden=True)] = False,
    as_json: Json = False,
) -> None:
    """Make a container, and its missing parents."""
    path = typed_path(path)
    created = with_client(lambda client: client.store.mkdir(path))
    sentence = f"Made {path}" if created else f"{path} is there already."
    report(as_json, {"path": path, "created": created}, sentence)


@app.command()
def put(
    local: Annotated[str, typer.Argument(help="A file, a folder, or - for standard input.")],
    path: Annotated[str, typer.Argument(help="Its new path, or a container to put it in.")],
    recursive: Recursive = False,
    as_json: Json = False,
) -> None:
    """Store a file or a folder, replacing files that are there. FOLDER/. is its content."""
    from downrange.store_transfers import Transfer

    async def piped() -> AsyncIterator[bytes]:
        import asyncio

        while chunk := await asyncio.to_thread(sys.stdin.buffer.read, 2**20):
            yield chunk

    async def work(client: "Client") -> tuple[Transfer, str]:
        if local == "-":
            stored = await client.store.write(path, piped())
            return Transfer(1, stored.size), stored.path
        source = Path(local)
        is_content = local.rstrip("/").rpartition("/")[2] in ("", ".", "..")
        to = await _destination(client, path, "" if is_content else source.name)
        with _bar(local) as bar:
            return await client.store.put(source, to, recursive=recursive, progress=bar), to

    result, to = with_client(work)
    _report_transfer(as_json, result, "Stored", to)


@app.command()
def get(
    path: str,
    local: Annotated[
        str | None, typer.Argument(help="A file, a folder, or - for standard output.")
    ] = None,
    recursive: Recursive = False,
    as_json: Json = False,
) -> None:
    """Fetch a file or a container, to a new name or into a folder: by default this one."""
    path = typed_path(path)
    name = "".join(split(path)[-1:])
    if local == "-" and (as_json or recursive):
        raise typer.BadParameter("standard output takes one file, and no --json")

    async def print_it(client: "Client") -> None:
        async for chunk in client.store.stream(path):
            sys.stdout.buffer.write(chunk)

    async def work(client: "Client") -> tuple["Transfer", Path]:
        target = _local_target(local or ".", name)
        with _bar(path) as bar:
            return await client.store.get(path, target, recursive=recursive, progress=bar), target

    if local == "-":
        with_client(print_it)
    else:
        result, target = with_client(work)
        _report_transfer(as_json, result, "Fetched", str(target))


def _local_target(local: str, name: str) -> Path:
    target = Path(local)
    if not (local.endswith("/") or target.is_dir()):
        # The user has named this very file, so a link there is followed.
        return target.resolve() if target.is_symlink() and target.is_file() else target
    target.mkdir(parents=True, exist_ok=True)
    inside = target / name
    if name and inside.is_symlink() and not inside.is_file():
        raise RefusedError(f"{inside} is a link that may lead out of {target}.")
    return inside


def _tree(path: str, depth: int | None) -> tuple["Node", list["Node"]]:
    path = typed_path(path)

    async def work(client: "Client") -> tuple["Node", list["Node"]]:
        top = await client.store.stat(path)
        return top, [each async for each in client.store.walk(path, depth=depth)]

    return with_client(work)


def size_cell(size: int | None, in_bytes: bool) -> str:
    return "" if size is None else str(size) if in_bytes else format_size(size)


@app.command()
def ls(
    path: Annotated[str, typer.Argument()] = "/",
    recursive: Recursive = False,
    in_bytes: Bytes = False,
    as_json: Json = False,
) -> None:
    """List what a container holds."""
    top, below = _tree(path, None if recursive else 1)
    if as_json:
        print_json(top.model_dump() | {"children": [each.model_dump() for each in below]})
        return
    rows = (
        [
            "outside" if each.outside else each.kind,
            size_cell(None if each.target else each.size, in_bytes),
            size_cell(each.quota, in_bytes),
            None if each.modified is None else f"{format_time(each.modified)[:19]}Z",
            (each.path if recursive else each.name) + (f" -> {each.target}" if each.target else ""),
        ]
        for each in (below if top.kind == "container" else [top])
    )
    print_table(("kind", "size", "quota", "modified", "name"), rows)


@app.command()
def du(
    path: Annotated[str, typer.Argument()] = "/",
    depth: Annotated[
        int, typer.Option("--depth", "-d", min=0, help="Also the containers so far below.")
    ] = 0,
    recursive: Recursive = False,
    in_bytes: Bytes = False,
    as_json: Json = False,
) -> None:
    """Print a container's size, and its quota."""
    top, below = _tree(path, None if recursive else depth)
    below = [each for each in below if each.kind == "container"]
    if as_json:
        first, *rest = (n.model_dump(include={"path", "size", "quota"}) for n in (top, *below))
        print_json(first | {"containers": rest})
        return
    rows = (
        [size_cell(each.size, in_bytes), size_cell(each.quota, in_bytes), each.path]
        for each in (top, *below)
    )
    print_table(("size", "quota", "path"), rows)


@app.command()
def mv(source: str, to: str, force: Force = False, as_json: Json = False) -> None:
    """Move a file or a container to a new path, or into a container."""
    source = typed_path(source)

    async def work(client: "Client") -> "Moved":
        path = await _destination(client, to, source.rpartition("/")[2])
        return await client.store.mv(source, path, overwrite=force)

    done = with_client(work)
    report(as_json, done, f"Moved {format_size(done['size'])}: {done['from']} -> {done['to']}")


@app.command()
def cp(
    source: str, to: str, recursive: Recursive = False, force: Force = False, as_json: Json = False
) -> None:
    """Copy a file or a container to a new path, or into a container."""
    source = typed_path(source)

    async def work(client: "Client") -> "Moved":
        path = await _destination(client, to, source.rpartition("/")[2])
        with progress(f"Copying {source}", None):  # type: ignore[arg-type]
            return await client.store.cp(source, path, recursive=recursive, overwrite=force)

    done = with_client(work)
    report(as_json, done, f"Copied {format_size(done['size'])}: {done['from']} -> {done['to']}")


@app.command()
def rm(path: str, recursive: Recursive = False, as_json: Json = False) -> None:
    """Delete a file, a link or a container."""
    done = with_client(lambda client: client.store.rm(typed_path(path), recursive=recursive))
    report(as_json, done, f"Deleted {format_size(done['size'])}: {done['path']}")


@app.command()
def link(target: str, path: str, as_json: Json = False) -> None:
    """Make PATH a link to TARGET, as `ln -s` does. A link has no size."""
    target = typed_path(target)

    async def work(client: "Client") -> str:
        made = await _destination(client, path, target.rpartition("/")[2])
        await client.store.link(made, target)
        return made

    made = with_client(work)
    report(as_json, {"path": made, "target": target}, f"Linked {made} -> {target}")


@app.command()
def announce(
    path: str,
    size: Annotated[
        int | None, typer.Argument(parser=usage(parse_size), metavar="[SIZE]", help="As 5MB.")
    ] = None,
    uri: Annotated[str | None, typer.Option(help="Its name in the outside store.")] = None,
    deleted: Annotated[bool, typer.Option("--deleted", help="It was deleted there.")] = False,
    as_json: Json = False,
) -> None:
    """Count a file whose bytes lie in an outside store."""
    if (size is None) != deleted:
        raise typer.BadParameter("give either a SIZE or --deleted")
    said = {"path": clean(path), "uri": uri, "size": size, "deleted": deleted}
    answer = with_client(lambda client: client.store.announce([said]))
    for each in answer["refused"]:
        raise RefusedError(each["reason"])
    report(as_json, said, f"Recorded {said['path']}")
