"""The arguments and the output that the benchmarks share."""

import argparse
import json
import os
import platform
from collections.abc import Iterable, Sequence
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path
from typing import Any

import psutil

PACKAGES = ("cvxsubgrad", "cvxpy", "numpy", "scipy", "clarabel", "scs", "highspy", "daqp")


def parser(
    description: str | None, families: Iterable[str], scales: bool = True
) -> argparse.ArgumentParser:
    names = list(families)
    result = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    result.add_argument(
        "--families", nargs="+", choices=names, default=names, metavar="NAME", help=", ".join(names)
    )
    result.add_argument("--seed", type=int, default=0, help="seed of the data (default 0)")
    if scales:
        result.add_argument("--scale", type=float, default=1.0, help="amount of data (default 1)")
    result.add_argument("--json", type=Path, metavar="FILE", help="save every measurement here")
    return result


def machine() -> str:
    gigabytes = psutil.virtual_memory().total / 2**30
    versions = ", ".join(f"{name} {version(name)}" for name in PACKAGES)
    return (
        f"{platform.system()} {platform.machine()}, {os.cpu_count()} cores, {gigabytes:.0f} GiB; "
        f"Python {platform.python_version()}, {versions}"
    )


def markdown_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """A table that is also aligned as plain text."""
    lines = [header, *rows]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    return "\n".join(
        "| " + " | ".join(cell.ljust(w) for cell, w in zip(line, widths, strict=True)) + " |"
        for line in lines
    )


def number(value: float | None, unit: str = "") -> str:
    """Three significant digits without an exponent, or a dash for no measurement."""
    if value is None:
        return "-"
    return f"{value:.0f}{unit}" if value >= 100 else f"{value:.3g}{unit}"


def show(arguments: argparse.Namespace, table: str, results: Iterable[Any]) -> None:
    """Print the table and where it was measured, and save the results if that was asked for."""
    scale = f", scale {arguments.scale:g}" if "scale" in arguments else ""
    print(f"{table}\n\nSeed {arguments.seed}{scale}. {machine()}.")
    if arguments.json:
        save_json(arguments.json, results)


def save_json(path: Path, results: Iterable[Any]) -> None:
    record = {"machine": machine(), "results": [asdict(result) for result in results]}
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(record, indent=2) + "\n")
