"""How commands print: results on stdout, progress on stderr, and a file's text as plain text."""

import json
from typing import Any

from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn
from rich.table import Table

_PIPED_WIDTH = 200  # Wide enough that no row wraps under grep.


def console(*, stderr: bool = False) -> Console:
    out = Console(stderr=stderr, markup=False, highlight=False, emoji=False)
    if not out.is_terminal:
        out.width = _PIPED_WIDTH
    return out


def print_json(value: Any) -> None:
    print(json.dumps(value, indent=2, allow_nan=False))


def table(*headers: str) -> Table:
    return Table(*headers, box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)


def progress() -> Progress:
    """A bar that shows on a terminal only, and leaves nothing behind."""
    errors = console(stderr=True)
    return Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TaskProgressColumn(),
        TimeRemainingColumn(),
        console=errors,
        transient=True,
        disable=not errors.is_terminal,
    )
