"""`make bench`. To run a part: `make bench ARGS="import --runs 1"`."""

import argparse
import os
import pkgutil
import platform
from importlib import import_module
from pathlib import Path

from downrange_cli.output import print_table


def main() -> None:
    # Each module that has `PARTS` maps names to functions that take the arguments and give rows.
    names = (each.name for each in pkgutil.iter_modules([str(Path(__file__).parent)]))
    modules = [import_module(f"benchmarks.{name}") for name in names if name != "__main__"]
    parts = {name: run for each in modules for name, run in getattr(each, "PARTS", {}).items()}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; default all")
    parser.add_argument("--runs", type=int, default=3, help="of what is short; the median counts")
    parser.add_argument("--channels", type=int, default=2_000, help="live channels")
    parser.add_argument("--seconds", type=int, default=120, help="of live data")
    arguments = parser.parse_args()
    if set(arguments.parts) - set(parts):
        parser.error(f"the parts are {', '.join(parts)}")
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    for name in arguments.parts or parts:
        rows = list(parts[name](arguments))
        print()
        print_table((name, "Downrange", "beside", "ratio"), rows)


if __name__ == "__main__":
    main()
