"""bassline status"""

import json
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import click

from bassline.common.commandline import PATH
from bassline.common.sizes import format_size
from bassline.initiator.cli.options import json_option
from bassline.initiator.cli.output import print_json, table
from bassline.initiator.host.control import ask_export

_PATIENCE_SECONDS = 10


@click.command()
@click.option("--control", type=PATH, required=True, help="The export's control socket.")
@click.option("--watch", is_flag=True, help="Again every second; with --json, an object a line.")
@json_option
def status(control: Path, watch: bool, as_json: bool) -> None:
    """Show what a running export is doing.

    \b
    Examples:
      bassline status --control /run/web.control --watch
      bassline status --control /run/web.control --json
    """

    def look() -> Any:
        return ask_export(control, "status", patience=_PATIENCE_SECONDS)

    if not watch:
        if as_json:
            print_json(look())
        else:
            click.echo(_render(look()))
        return
    with suppress(KeyboardInterrupt):
        while True:
            text = json.dumps(look()) if as_json else _render(look()) + "\n"
            if sys.stdout.isatty() and not as_json:
                click.clear()
            click.echo(text)
            time.sleep(1)


def _render(facts: dict[str, Any]) -> str:
    def size(key: str) -> str:
        return format_size(facts[key])

    written, hit_rate = facts["written_bytes"], facts["hit_rate"]
    share = f" ({facts['wire_sent_bytes'] / written:.1%} of that)" if written else ""
    access = "read-only" if facts["read_only"] else "read-write"
    overview = [
        ("source", f"{facts['source']}, {size('size')}, {access}"),
        ("state", f"{facts['state']}; reconnects: {facts['reconnects']}"),
        ("clients", f"{facts['clients']}; errors: {facts['errors']}"),
        ("cache", f"{facts['cache']}, {size('cache_size')}"),
        ("hit rate", "-" if hit_rate is None else f"{hit_rate:.1%}"),
        ("not durable", f"{size('dirty_bytes')} dirty, {size('unflushed_bytes')} unflushed"),
        ("written", f"{size('written_bytes')}; {size('wire_sent_bytes')} sent on the wire{share}"),
        ("read", f"{size('read_bytes')}; {size('wire_received_bytes')} received on the wire"),
    ]
    if target := facts.get("target"):
        overview.insert(2, ("target", f"{target}; failovers: {facts['failovers']}"))
    if pending := facts.get("pending_copies"):
        overview.append(("pending copies", f"{pending:,} blocks"))
    requests: list[tuple[str, ...]] = [("", "REQUESTS", "IOPS", "p50", "p90", "p99", "p99.9")]
    for period, title in (("recent", "last 5 s"), ("total", "in all")):
        for op in ("read", "write", "flush"):
            row = facts[period][op]
            latencies = (_duration(row[key]) for key in ("p50_us", "p90_us", "p99_us", "p999_us"))
            counts = f"{row['requests']:,}", f"{row['iops']:,.0f}"
            requests.append((f"{op}, {title}", *counts, *latencies))
    return f"{table(overview)}\n\n{table(requests, '<>>>>>>')}"


def _duration(microseconds: float | None) -> str:
    if microseconds is None:
        return "-"
    return f"{microseconds:.0f} µs" if microseconds < 1000 else f"{microseconds / 1000:,.1f} ms"
