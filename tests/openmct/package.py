"""The real Open MCT, from whichever registry npm is set to use."""

import fcntl
import json
import re
import shutil
import subprocess

import pytest
from platformdirs import user_cache_path

VERSION = "4.2.0"
SHA512 = "3fprUHT5s22kBukpHC0WTWeW12UnD+JgehJN9KqjJoBbj928LV4um9FjHSRZG+P+6rAKZZD9+DFumVbDzJ4lHg=="
_UNREACHABLE = re.compile(
    r"code (ENOTFOUND|EAI_AGAIN|ECONN\w+|E\w*TIME(D)?OUT|E\w+UNREACH|FETCH_ERROR|E50[234])"
)


def node_modules():
    """It is installed once, into the user's cache."""
    folder = user_cache_path("downrange-tests") / f"openmct-{VERSION}"
    folder.mkdir(parents=True, exist_ok=True)
    with (folder / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (folder / "checked").exists():
            _install(folder)
            (folder / "checked").touch()
    return folder / "node_modules"


def _install(folder):
    assert shutil.which("npm"), "There is no npm on PATH. `make test-slow` installs it."
    options = "--ignore-scripts", "--no-audit", "--no-fund", "--package-lock", "--fetch-retries=1"
    command = ["npm", "install", "--prefix", folder, *options, f"openmct@{VERSION}"]
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode and (cause := _UNREACHABLE.search(done.stderr)):
        pytest.skip(f"npm cannot reach its registry to install Open MCT: {cause[1]}")
    assert done.returncode == 0, done.stderr
    packages = json.loads((folder / "package-lock.json").read_text())["packages"]
    assert packages["node_modules/openmct"]["integrity"] == f"sha512-{SHA512}"
