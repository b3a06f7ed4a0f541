"""Criterion's benchmarks of the hot paths, as a table."""

import re

import report
from chainleaf_cli import BINARY, run

if __name__ == "__main__":
    manifest = BINARY.parents[2] / "benches/Cargo.toml"
    flags = ("--features", "micro", "--bench", "micro", "--", "--output-format", "bencher")
    output = run("cargo", "bench", "--manifest-path", manifest, *flags)
    times = re.findall(r"^test (.*) \.\.\. .*?bench: +([\d,]+) ns", output, re.MULTILINE)
    rows = ([name, f"{int(ns.replace(',', '')):,}"] for name, ns in times)
    report.table(["Operation", "Nanoseconds"], rows)
