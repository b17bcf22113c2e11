"""The control socket: one JSON object on a line in, and one out, or a feed of them."""

import asyncio
import json
import socket
from collections.abc import AsyncGenerator, Awaitable, Callable, Mapping
from contextlib import aclosing, suppress
from pathlib import Path
from typing import Any

from bassline.common.errors import BasslineError, InvalidError, LinkError, reason, trying_to
from bassline.common.limits import LOGIN_SECONDS
from bassline.common.wire import messages
from bassline.common.wire.messages import Message

Handler = Callable[[Message], Awaitable[Mapping[str, object]]]
# None is no news: a chance to notice that the listener has left.
Replies = AsyncGenerator[Mapping[str, object] | None, None]


async def serve_control(
    listener: socket.socket,
    handlers: Mapping[str, Handler],
    feeds: Mapping[str, Callable[[Message], Replies]] | None = None,
) -> asyncio.Server:
    async def answer(line: bytes) -> Replies:
        try:
            request = Message.decode(line)
            if (command := request.need("command", str)) in handlers:
                yield await handlers[command](request)
            elif feeds and command in feeds:
                async with aclosing(feeds[command](request)) as feed:
                    async for news in feed:
                        yield news
            else:
                raise InvalidError(f"this export has no command {command!r}")
        except BasslineError as error:
            yield {"error": str(error)}

    async def converse(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        try:
            # It left, stalled or sent an endless line; or the export is ending under a feed.
            with suppress(OSError, ValueError, asyncio.CancelledError):
                if line := await asyncio.wait_for(reader.readline(), LOGIN_SECONDS):
                    async with aclosing(answer(line)) as replies:
                        async for reply in replies:
                            if reply is not None:
                                writer.write(messages.encode(**reply) + b"\n")
                                await writer.drain()
                            elif reader.at_eof() or writer.is_closing():
                                break
        finally:
            writer.close()

    with trying_to("listen on the control socket"):
        # From Python 3.13, start_unix_server() would unlink a socket that may be systemd's.
        return await asyncio.start_server(converse, sock=listener, backlog=socket.SOMAXCONN)


def ask_export(
    path: Path,
    command: str,
    *,
    patience: float | None = None,
    progress: Callable[[int, int], None] = lambda done, total: None,
    **fields: object,
) -> Any:
    """Sends one command and gives the reply's object, after any lines of progress. It blocks."""
    line = None
    try:
        with socket.socket(socket.AF_UNIX) as channel:
            channel.settimeout(patience)
            channel.connect(bytes(path))
            channel.sendall(messages.encode(command=command, **fields) + b"\n")
            with channel.makefile("rb") as lines:
                while "done" in (reply := json.loads(line := lines.readline())):
                    progress(reply["done"], reply["total"])
    except (OSError, ValueError) as error:
        if line == b"":
            raise LinkError(  # an NBD socket may hang up without a word too
                f"the export at {path} ended before it had answered, "
                "or that is not the socket of its --control option"
            ) from error
        why = reason(error) if isinstance(error, OSError) else "the reply makes no sense"
        raise LinkError(
            f"cannot talk to an export at {path}: {why}; give the socket of its --control option"
        ) from error
    if "error" in reply:
        raise BasslineError(reply["error"])
    return reply
