"""The arguments that several commands take."""

import asyncio
import functools
from collections.abc import Awaitable, Callable
from dataclasses import fields
from pathlib import Path
from typing import Any, TypeVar, get_args

import click
import uvloop

from bassline.common.commandline import PATH, SIZE, Command, Parsed, options
from bassline.common.daemon import on_stop_signals
from bassline.common.errors import BusyError
from bassline.common.limits import FAILOVER_KEEPALIVE_SECONDS, KEEPALIVE_SECONDS
from bassline.initiator.cache.policies import Policy
from bassline.initiator.disks.opener import Opener
from bassline.initiator.disks.settings import Settings
from bassline.initiator.formats.dependants import FLAG
from bassline.initiator.formats.suffixes import Format
from bassline.initiator.source import parse_source

T = TypeVar("T")

SOURCE = Parsed("source", parse_source)
FORMAT = click.Choice(get_args(Format), case_sensitive=False)

_TAKE_OVER = "Take the volume from its holder, which is fenced."

json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON.")
disk_option = click.option(
    "--disk", metavar="NAME", help="Which disk, if --control is that of `bassline serve`."
)
dependants_option = click.option(
    FLAG, is_flag=True, help="Go on even if that spoils images that rest on it."
)

target_options = options(
    click.option(
        "--secret-file",
        type=PATH,
        envvar="BASSLINE_SECRET_FILE",
        show_envvar=True,
        help="Log in with the secret in this file.",
    ),
    click.option("--name", help="This initiator's name.  [default: the host's]"),
    click.option("--tls-ca", type=PATH, help="Use TLS, and trust targets that this CA signed."),
    click.option("--tls-cert", type=PATH, help="Show the target this certificate."),
    click.option("--tls-key", type=PATH, help="The certificate's key."),
    click.option(
        "--timeout",
        type=float,
        metavar="SECONDS",
        default=Settings.timeout,
        show_default=True,
        help="How long requests wait for a target that is away.",
    ),
    click.option(
        "--keepalive",
        type=float,
        metavar="SECONDS",
        # As a `default` it would be converted, and so pass for a choice.
        callback=lambda _, __, given: Settings.keepalive if given is None else given,
        help="A connection is dead after three of these in silence.  "
        f"[default: {KEEPALIVE_SECONDS:g}; {FAILOVER_KEEPALIVE_SECONDS:g} with several targets]",
    ),
    click.option("--digests/--no-digests", default=True, help="CRC32C on data.  [default: on]"),
)


def cache_options_of(default_size: str) -> Callable[[Command], Command]:
    return options(
        click.option(
            "--cache",
            type=click.Choice(get_args(Policy), case_sensitive=False),
            default=Settings.cache,
            show_default=True,
            help="When a write returns: in memory, on the disk, or at the target.",
        ),
        click.option(
            "--cache-size",
            type=SIZE,
            default=default_size,
            show_default=True,
            help="Memory for the cache.",
        ),
        click.option(
            "--legacy", is_flag=True, help="Move whole pages, as a baseline to compare with."
        ),
    )


cache_options = cache_options_of("256M")

opening_options = options(
    click.option("--format", type=FORMAT, help="[default: by the name's suffix, or else raw]"),
    click.option("--read-only", is_flag=True, help="Refuse writes, and share with other readers."),
    click.option("--force", is_flag=True, help=_TAKE_OVER),
    click.option(
        "--migratable",
        is_flag=True,
        help="Share it with other such exports: it goes to whichever has a request.",
    ),
    dependants_option,
)

limit_options = options(
    click.option(
        "--iops", type=click.IntRange(0), metavar="N", help="Requests a second; 0 for no limit."
    ),
    click.option("--bandwidth", type=SIZE, help="Bytes a second; 0 for no limit."),
)


def check_disk_option(disk: str | None, control: Path | None) -> None:
    if disk is not None and control is None:
        raise click.UsageError("--disk goes with --control SOCKET")


def with_settings(**fixed: Any) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """Gives a command the options above as one argument, `settings`."""

    def decorate(command: Callable[..., T]) -> Callable[..., T]:
        @functools.wraps(command)
        def gather(**arguments: Any) -> T:
            given = {field.name: arguments.pop(field.name, None) for field in fields(Settings)}
            chosen = {key: value for key, value in given.items() if value is not None}
            return command(settings=Settings(**fixed | chosen), **arguments)

        return gather

    return decorate


def run(settings: Settings, work: Callable[[Opener], Awaitable[T]]) -> T:
    """Runs a command's work on the event loop. SIGTERM and SIGHUP cancel it, as Ctrl-C does."""

    async def main() -> T:
        task = asyncio.current_task()
        assert task is not None
        on_stop_signals(task.cancel)
        async with Opener(settings) as opener:
            return await work(opener)

    try:
        return uvloop.run(main())
    except asyncio.CancelledError:
        raise click.Abort from None
    except BusyError as error:
        if _can_take_over(click.get_current_context().command):
            raise
        raise BusyError(str(error).replace(", or use --force", "")) from error


def _can_take_over(command: click.Command) -> bool:
    """A target advises --force to any writer. But most commands have none, or another kind."""
    return any(getattr(option, "help", None) == _TAKE_OVER for option in command.params)
