"""bassline fs ls, cat, extract and verify"""

import errno
import json
import os
import stat
import sys
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any, TypeVar

import click

from bassline.common.commandline import PATH
from bassline.common.disk.threads import blocking
from bassline.common.errors import InvalidError, one_line, quoted
from bassline.common.limits import MIB
from bassline.common.segments import chunks
from bassline.common.sizes import format_size
from bassline.initiator.cli.fs.options import digest_option
from bassline.initiator.cli.options import json_option, run, target_options, with_settings
from bassline.initiator.cli.output import progress_bar, report
from bassline.initiator.containers.browsing import contents, resolve, walk
from bassline.initiator.containers.image.reader import Entry, FsImage
from bassline.initiator.containers.image.verify import verify_image
from bassline.initiator.containers.mirror.source import open_image_source
from bassline.initiator.disks.opener import Opener
from bassline.initiator.disks.settings import Settings
from bassline.initiator.formats.work import Work

T = TypeVar("T")

_TYPES = {
    stat.S_IFREG: "file",
    stat.S_IFDIR: "folder",
    stat.S_IFLNK: "symlink",
    stat.S_IFCHR: "character",
    stat.S_IFBLK: "block",
    stat.S_IFIFO: "fifo",
    stat.S_IFSOCK: "socket",
}


def _on_image(
    settings: Settings,
    text: str,
    pin: bytes | None,
    work: Work,
    use: Callable[[FsImage], Awaitable[T]],
) -> T:
    async def job(opener: Opener) -> T:
        async with await open_image_source(opener, text) as device:
            return await use(await FsImage.open(device, pin))

    return run(settings, lambda opener: work.see_through(job(opener)))


@click.command()
@click.argument("image")
@click.argument("path", default="/")
@click.option("-l", "--long", is_flag=True, help="With modes, owners, sizes and times.")
@click.option("-R", "--recursive", is_flag=True, help="With all that is in its folders.")
@digest_option
@json_option
@target_options
@with_settings(cache="none")
def ls(
    image: str,
    path: str,
    long: bool,
    recursive: bool,
    digest: bytes | None,
    as_json: bool,
    settings: Settings,
) -> None:
    """List a folder of an image. IMAGE is a volume, a file or an HTTP(S) URL.

    \b
    Examples:
      bassline fs ls -l bass://storage/debian.bfs /etc
      bassline fs ls -R --json debian.bfs
    """

    async def entries(opened: FsImage, top: Entry) -> AsyncIterator[tuple[bytes, Entry]]:
        if not stat.S_ISDIR(top.mode):
            yield os.fsencode(path), top
            return
        async for each in walk(opened, top, recursive=recursive):
            yield each

    async def show(opened: FsImage) -> None:
        count = 0
        async for name, entry in entries(opened, await resolve(opened, path, follow=False)):
            work(count, opened.entry_count)
            if as_json:
                facts = await _facts(opened, name, entry)
                sys.stdout.write(f"{',' if count else '['}\n  {json.dumps(facts)}")
            else:
                print(_long(await _facts(opened, name, entry)) if long else _escaped(name))
            count += 1
        if as_json:
            print("\n]" if count else "[]")
        sys.stdout.flush()

    _on_image(settings, image, digest, work := Work(), show)


def _escaped(name: bytes | str) -> str:
    return one_line(os.fsencode(name).replace(b"\\", b"\\\\").decode(errors="backslashreplace"))


async def _facts(image: FsImage, path: bytes, entry: Entry) -> dict[str, Any]:
    facts: dict[str, Any] = {
        "path": os.fsdecode(path),
        "type": _TYPES[stat.S_IFMT(entry.mode)],
        "mode": entry.mode,
        "inode": entry.ino,
        "links": entry.nlink,
        "uid": entry.uid,
        "gid": entry.gid,
        "size": entry.size,
        "mtime_ns": entry.mtime_ns,
    }
    if stat.S_ISLNK(entry.mode):
        facts["target"] = os.fsdecode(await image.readlink(entry))
    elif stat.S_ISCHR(entry.mode) or stat.S_ISBLK(entry.mode):
        facts["device"] = os.major(entry.rdev), os.minor(entry.rdev)
    return facts


def _long(facts: dict[str, Any]) -> str:
    size = "{}, {}".format(*facts["device"]) if "device" in facts else facts["size"]
    seconds = facts["mtime_ns"] // 10**9
    try:
        when = time.strftime("%F %R", time.localtime(seconds))
    except (OSError, OverflowError, ValueError):
        when = f"@{seconds}"
    target = f" -> {_escaped(facts['target'])}" if "target" in facts else ""
    return (
        f"{stat.filemode(facts['mode'])} {facts['links']:3} {facts['uid']:5} {facts['gid']:5} "
        f"{size:>10} {when} {_escaped(facts['path'])}{target}"
    )


@click.command()
@click.argument("image")
@click.argument("paths", metavar="PATH...", nargs=-1, required=True)
@digest_option
@target_options
@with_settings(cache="none")
def cat(image: str, paths: tuple[str, ...], digest: bytes | None, settings: Settings) -> None:
    """Print files of an image. Symlinks are followed inside the image.

    \b
    Example:
      bassline fs cat bass://storage/debian.bfs /etc/os-release
    """

    async def show(opened: FsImage) -> None:
        for path in paths:
            if not stat.S_ISREG((file := await resolve(opened, path, follow=True)).mode):
                raise InvalidError(
                    f"{path} is not a regular file; "
                    f"see it with `bassline fs ls -l IMAGE {quoted(path)}`"
                )
            async for piece in contents(opened, file):
                if isinstance(piece, int):
                    for _, length in chunks(0, piece, MIB):
                        await emit(bytes(length))
                else:
                    await emit(piece)

    async def emit(data: bytes) -> None:
        work(0, 0)
        # On a thread, since a slow reader must not keep us from answering the target.
        if not await blocking("write the output", _write_out, data):
            raise BrokenPipeError(errno.EPIPE, os.strerror(errno.EPIPE))

    _on_image(settings, image, digest, work := Work(), show)


def _write_out(data: bytes) -> bool:
    """False once the reader has gone, which click takes quietly."""
    rest = memoryview(data)
    with suppress(BrokenPipeError):
        while rest:
            rest = rest[os.write(sys.stdout.fileno(), rest) :]
    return not rest


@click.command()
@click.argument("image")
@click.argument("folder", type=PATH)
@digest_option
@json_option
@target_options
@with_settings(cache="none")
def extract(
    image: str, folder: Path, digest: bytes | None, as_json: bool, settings: Settings
) -> None:
    """Unpack an image into a new or empty folder.

    Owners, device nodes and some xattrs need root. Without it, it says what it left out.

    \b
    Example:
      bassline fs extract bass://storage/debian.bfs rootfs
    """
    from bassline.initiator.containers.extract import extract_image

    with progress_bar(f"extracting into {folder}") as progress:
        work = Work(progress)
        omissions = _on_image(
            settings, image, digest, work, lambda opened: extract_image(opened, folder, work)
        )
    for each in omissions:
        warning = f"could not restore {each.what} ({each.count:,}, first {each.first})"
        click.echo(one_line(f"bassline: warning: {warning}: {each.reason}"), err=True)
    line = f"extracted {format_size(work.total)} into {folder}"
    omitted = list(map(asdict, omissions))
    report(line, as_json, folder=str(folder), content_size=work.total, omitted=omitted)


@click.command()
@click.argument("image")
@digest_option
@json_option
@target_options
@with_settings(cache="none")
def verify(image: str, digest: bytes | None, as_json: bool, settings: Settings) -> None:
    """Check every byte of an image against its root digest.

    \b
    Example:
      bassline fs verify https://images.example.org/debian.bfs
    """
    from bassline.initiator.containers.building import Summary

    async def check(opened: FsImage) -> tuple[str, Summary]:
        await verify_image(opened, work)
        return opened.name, Summary.of(opened)

    with progress_bar("verifying") as progress:
        name, found = _on_image(settings, image, digest, work := Work(progress), check)
    line = f"{name} is intact: {found.entries:,} entries in {format_size(found.size)}"
    report(f"{line}, digest {found.digest}", as_json, image=name, **found._asdict())
