"""The control socket: one JSON object on a line in, and one out."""

import asyncio
import json
import socket
from collections.abc import Awaitable, Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from bassline.common.errors import BasslineError, InvalidError, LinkError, reason, trying_to
from bassline.common.limits import LOGIN_SECONDS
from bassline.common.wire import messages
from bassline.common.wire.messages import Message

Handler = Callable[[Message], Awaitable[Mapping[str, object]]]


async def serve_control(listener: socket.socket, handlers: Mapping[str, Handler]) -> asyncio.Server:
    async def answer(line: bytes) -> Mapping[str, object]:
        try:
            request = Message.decode(line)
            if (handler := handlers.get(command := request.need("command", str))) is None:
                raise InvalidError(f"this export has no command {command!r}")
            return await handler(request)
        except BasslineError as error:
            return {"error": str(error)}

    async def converse(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        try:
            with suppress(OSError, ValueError):  # it left, stalled, or sent an endless line
                if line := await asyncio.wait_for(reader.readline(), LOGIN_SECONDS):
                    writer.write(messages.encode(**await answer(line)) + b"\n")
        finally:
            writer.close()

    with trying_to("listen on the control socket"):
        return await asyncio.start_unix_server(converse, sock=listener)


def ask_export(path: Path, command: str, *, patience: float | None = None, **fields: object) -> Any:
    """Sends one command and gives the reply's object. It blocks."""
    try:
        with socket.socket(socket.AF_UNIX) as channel:
            channel.settimeout(patience)
            channel.connect(bytes(path))
            channel.sendall(messages.encode(command=command, **fields) + b"\n")
            with channel.makefile("rb") as lines:
                reply = json.loads(lines.readline())
    except (OSError, ValueError) as error:
        why = reason(error) if isinstance(error, OSError) else "the reply makes no sense"
        raise LinkError(
            f"cannot talk to an export at {path}: {why}; give the socket of its --control option"
        ) from error
    if "error" in reply:
        raise BasslineError(reply["error"])
    return reply
