"""Markdown tables, and their places in the docs."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parents[1]


def markdown(rows: Sequence[Sequence[object]], labels: int = 1) -> str:
    """The first row is the header. Columns after the first `labels` are aligned as numbers."""
    rule = ["---" if column < labels else "---:" for column in range(len(rows[0]))]
    return "\n".join(f"| {' | '.join(map(str, row))} |" for row in (rows[0], rule, *rows[1:]))


def publish(page: str, name: str, text: str) -> None:
    """Print `text`, and put it between the page's `<!-- name -->` and the next `<!-- end -->`."""
    print(f"\n{name}\n\n{text}", flush=True)
    path = ROOT / page
    pattern = rf"(<!-- {re.escape(name)} -->\n).*?(<!-- end -->)"
    content, found = re.subn(
        pattern, lambda m: f"{m[1]}{text}\n{m[2]}", path.read_text(), flags=re.S
    )
    if found != 1:
        raise LookupError(f"{page} must have one place for {name}")
    path.write_text(content)


def cpu_caption(cpu: dict[str, Any], instruction_set: str, threads: int) -> str:
    """`cpu` is py-cpuinfo's report. A virtual machine's brand may not tell the generation."""
    family = f" (family {cpu['family']})" if "family" in cpu else ""
    return f"{cpu['brand_raw']}{family}, {instruction_set}, {threads} threads"
