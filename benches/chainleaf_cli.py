"""Runs the release build of the command line."""

import json
import subprocess
import sys
from pathlib import Path
from typing import Any

BINARY = Path(__file__).resolve().parent.parent / "target/release/chainleaf"

# A child's peak starts at its parent's, so a small process must stand between.
PEAK_OF_CHILD = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, check=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def run(*arguments: object) -> str:
    command = [str(argument) for argument in arguments]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    if done.returncode != 0:
        raise SystemExit(f"{' '.join(command)} failed:\n{done.stdout}{done.stderr}")
    return done.stdout


def chainleaf(*arguments: object) -> list[dict[str, Any]]:
    """The JSON Lines that a command prints."""
    return [json.loads(line) for line in run(BINARY, *arguments, "--json").splitlines()]


def peak_mib(*arguments: object) -> float:
    """The peak RSS of a command."""
    return int(run(sys.executable, "-S", "-c", PEAK_OF_CHILD, BINARY, *arguments)) / 1024
