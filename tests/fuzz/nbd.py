"""The NBD parsers raise only ProtocolError, and every option and request gets its answer.

python -m tests.fuzz.nbd -max_total_time=30
"""

import io
import sys
from contextlib import suppress

import atheris

with atheris.instrument_imports(include=["bassline"]):
    from bassline.common.eager import launch
    from bassline.common.errors import ProtocolError
    from bassline.initiator.host.nbd.commands import Activity, Commands
    from bassline.initiator.host.nbd.handshake import Handshake
    from bassline.initiator.host.nbd.protocol import decode_request
    from tests.support import rawnbd
    from tests.support.feeding import parse_all
    from tests.support.memory import MemoryDevice

ACTIVITY = Activity()


async def check_reply(commands, request):
    _, _, command, cookie, _, length = request
    payload = bytes(min(length, 4096) * (command == rawnbd.WRITE))
    assert b"".join(await commands.answer(request, payload, 0))[8:16] == cookie.to_bytes(8)


def check(data):
    source = atheris.FuzzedDataProvider(data)
    number, step = source.ConsumeIntInRange, source.ConsumeIntInRange(1, 40)
    device = MemoryDevice(2048, read_only=source.ConsumeBool())
    for parse in (Handshake(device, b"disk").advance, decode_request):
        with suppress(ProtocolError):
            parse_all(parse, data, step)

    handshake = Handshake(device, b"disk", tls=source.ConsumeBool())
    options = [(number(2, 11), source.ConsumeBytes(number(0, 40))) for _ in range(number(0, 4))]
    stream = rawnbd.HELLO + b"".join(rawnbd.option(*option) for option in options)
    answers, _ = parse_all(handshake.advance, stream, step)
    for (option, _), (answer, _) in zip(options, answers, strict=True):
        rawnbd.option_replies(io.BytesIO(answer).read, option)

    structured = source.ConsumeBool()
    commands = Commands(device, ACTIVITY, structured=structured, allocation=structured)
    for cookie in range(number(0, 4)):
        offset, length = source.ConsumeUInt(number(0, 8)), source.ConsumeUInt(number(0, 4))
        header = rawnbd.request(number(0, 8), offset, length, number(0, 32), cookie)
        (request,), _ = parse_all(decode_request, header, step)
        assert launch(check_reply(commands, request))


if __name__ == "__main__":
    atheris.Setup(sys.argv, check)
    atheris.Fuzz()
