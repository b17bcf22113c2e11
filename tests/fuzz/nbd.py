"""The NBD parsers raise only ProtocolError, and every option and request gets its answer.

python -m tests.fuzz.nbd -max_total_time=30
"""

import asyncio
import io
import sys
from contextlib import suppress

import atheris

with atheris.instrument_imports(include=["bassline"]):
    from bassline.common.errors import ProtocolError
    from bassline.common.inbox import Inbox
    from bassline.initiator.host.nbd import protocol
    from bassline.initiator.host.nbd.commands import Activity, Commands
    from bassline.initiator.host.nbd.handshake import Handshake
    from bassline.initiator.host.nbd.ordering import Lane, Ordering
    from tests.support import rawnbd
    from tests.support.feeding import feed, parse_all
    from tests.support.memory import MemoryDevice
    from tests.support.offering import offering

ACTIVITY, LOOP = Activity(), asyncio.new_event_loop()


class Client:
    """As much of a connection as its commands need."""

    reading, leaving = True, False

    def __init__(self):
        self.inbox, self.sent = Inbox(), []

    def send(self, *parts, lone=False):
        self.sent += parts


def next_batches(inbox, size):
    if batches := protocol.decode_batches(inbox, size, 256, 1 << 18, 4096):
        return batches
    request = protocol.decode_request(inbox)
    payload = inbox.take(request[5]) if request[2] == rawnbd.WRITE else b""
    return [protocol.alone(request, payload, size)]


def check(data):
    source = atheris.FuzzedDataProvider(data)
    number, step = source.ConsumeIntInRange, source.ConsumeIntInRange(1, 40)
    device = MemoryDevice(2048, read_only=source.ConsumeBool())
    for parse in (Handshake(offering(device)).advance, protocol.decode_request):
        with suppress(ProtocolError):
            parse_all(parse, data, step)

    handshake = Handshake(offering(device), tls=source.ConsumeBool())
    options = [(number(2, 11), source.ConsumeBytes(number(0, 40))) for _ in range(number(0, 4))]
    stream = rawnbd.HELLO + b"".join(rawnbd.option(*option) for option in options)
    answers, _ = parse_all(handshake.advance, stream, step)
    for (option, _), (answer, _) in zip(options, answers, strict=True):
        rawnbd.option_replies(io.BytesIO(answer).read, option)

    structured = source.ConsumeBool()
    client, stream, cookies = Client(), b"", [0xC0DE << 48 | n for n in range(number(0, 6))]
    lane = Lane(Ordering(), client)
    commands = Commands(
        client, lane, device, ACTIVITY, structured=structured, allocation=structured
    )
    for cookie in cookies:
        command, flags = number(0, 8), number(0, 32) * source.ConsumeBool()
        offset, length = source.ConsumeUInt(number(0, 8)), source.ConsumeUInt(number(0, 4))
        length = min(length, 4096) if command == rawnbd.WRITE else length
        stream += rawnbd.request(command, offset, length, flags, cookie)
        stream += bytes(length * (command == rawnbd.WRITE))
    list(feed(client.inbox, stream))
    while len(client.inbox):
        for batch in next_batches(client.inbox, device.size):
            LOOP.run_until_complete(commands.serve(batch, 0, 1))
    sent = b"".join(client.sent)
    assert all(sent.count(cookie.to_bytes(8)) == 1 for cookie in cookies)
    assert (commands.in_flight, commands.cost, lane.running) == (0, 0, {})


if __name__ == "__main__":
    atheris.Setup(sys.argv, check)
    atheris.Fuzz()
