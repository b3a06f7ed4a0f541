"""Runs the release build of the command line."""

import json
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

BINARY = Path(__file__).resolve().parent.parent / "target/release/chainleaf"

# A child inherits its parent's peak RSS, so the command is started from a small helper process.
WITH_PEAK = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True)
print('{"peak_mib": %f}' % (resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024))
"""


def run(*arguments: object) -> str:
    command = [str(argument) for argument in arguments]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    if done.returncode != 0:
        raise SystemExit(f"{' '.join(command)} failed:\n{done.stdout}{done.stderr}")
    return done.stdout


def chainleaf(*arguments: object, binary: Path = BINARY) -> list[dict[str, Any]]:
    """The JSON Lines that a command prints."""
    return [json.loads(line) for line in run(binary, *arguments, "--json").splitlines()]


def disk_bytes(store: Path) -> int:
    return int(chainleaf("stats", store)[0]["disk_bytes"])


def with_peak(*arguments: object, binary: Path = BINARY) -> list[str]:
    return [sys.executable, "-S", "-c", WITH_PEAK, *map(str, (binary, *arguments)), "--json"]


def measured(*arguments: object) -> dict[str, Any]:
    """The last line that a command prints, with its peak RSS as `peak_mib`."""
    last, peak = map(json.loads, run(*with_peak(*arguments)).splitlines()[-2:])
    return {**last, **peak}


@dataclass
class Import:
    seconds: float
    peak_mib: float
    progress: list[tuple[int, float]]
    """Pairs of a durable row count and the seconds elapsed."""


def timed_import(*arguments: object, binary: Path = BINARY) -> Import:
    command = with_peak("import", *arguments, binary=binary)
    started = time.perf_counter()
    with subprocess.Popen(command, stdout=subprocess.PIPE) as child:
        lines = [(json.loads(line), time.perf_counter() - started) for line in child.stdout or ()]
    if child.returncode != 0:
        raise SystemExit("the import failed")
    *commits, (peak, seconds) = lines
    return Import(seconds, peak["peak_mib"], [(line["committed"], at) for line, at in commits])
