"""Schemathesis against a private stack: `python -m tests.gateway.fuzzing EXAMPLES [SEED]`."""

import random
import subprocess
import sys
import tempfile
from pathlib import Path

from tests.stacks import running_stack

# A file that is larger than the disk is refused with 507, which is no fault of the server's.
CONFIG = '[checks.not_a_server_error]\nexpected-statuses = ["2xx", "3xx", "4xx", "507"]\n'


def fuzz(stack, *, examples, phases, seed, **options):
    (stack.home / "schemathesis.toml").write_text(CONFIG)
    command = [
        *(sys.executable, "-m", "schemathesis.cli", "run"),
        f"{stack.connection('HTTP_URL')}/api/v1/openapi.json",
        f"--header=Authorization: Bearer {stack.connection('TOKEN')}",
        "--checks=not_a_server_error,ignored_auth",
        # Server-sent events never end.
        "--exclude-path-regex=/stream$",
        f"--phases={phases}",
        f"--max-examples={examples}",
        f"--seed={seed}",
        "--generation-database=none",
        "--suppress-health-check=all",
        "--request-timeout=120",
        "--no-shrink",
        "--warnings=off",
        "--no-color",
    ]
    direct = {k: v for k, v in stack.variables.items() if not k.lower().endswith("_proxy")}
    return subprocess.run(command, cwd=stack.home, env=direct, **options)


if __name__ == "__main__":
    seed = sys.argv[2] if sys.argv[2:] else random.randrange(2**32)
    with tempfile.TemporaryDirectory() as home, running_stack(Path(home)) as stack:
        stack.run("demo")
        done = fuzz(stack, examples=int(sys.argv[1]), phases="coverage,fuzzing", seed=seed)
        for log in sorted((stack.home / "logs").glob("*.log")):
            for line in log.read_text().splitlines():
                if "Traceback" in line:
                    print(f"{log.name}: {line[-1500:]}")
    sys.exit(done.returncode)
