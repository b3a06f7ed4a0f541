"""Runs the release build of the command line."""

import json
import subprocess
from pathlib import Path
from typing import Any

BINARY = Path(__file__).resolve().parent.parent / "target/release/chainleaf"


def chainleaf(*arguments: object) -> list[dict[str, Any]]:
    """The JSON Lines that a command prints."""
    command = [str(BINARY), *map(str, arguments), "--json"]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    if done.returncode != 0:
        raise SystemExit(f"{' '.join(command)} failed:\n{done.stdout}{done.stderr}")
    return [json.loads(line) for line in done.stdout.splitlines()]
