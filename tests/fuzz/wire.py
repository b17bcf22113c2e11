"""The wire parser raises only ProtocolError, and what it accepts encodes to the same bytes.

python -m tests.fuzz.wire -max_total_time=30
"""

import sys
from contextlib import suppress

import atheris
from crc32c import crc32c

with atheris.instrument_imports(include=["bassline"]):
    from bassline.common.errors import ProtocolError
    from bassline.common.wire import frames, messages
    from tests.support.feeding import parse_all


def sealed(data):
    """Frames with the digests that a fuzzer could never guess, and any other fields."""
    stream = b""
    while len(data) >= 30:
        size, sealing = data[10], data[11]
        fields, payload, data = (
            bytearray(b"BL" + data[:30]),
            data[30 : 30 + size],
            data[30 + size :],
        )
        if sealing % 8:
            fields[12:16] = len(payload).to_bytes(4, "little")
        fields += crc32c(payload).to_bytes(4, "little")
        stream += fields + crc32c(fields).to_bytes(4, "little") + payload
    return stream + data


def check(data):
    step = 1 + len(data) % 50
    for stream in (data, sealed(data)):
        with suppress(ProtocolError):
            decoded, _ = parse_all((codec := frames.Codec()).decode, stream, step)
            assert stream.startswith(b"".join(codec.header(f, f.tag) + f.payload for f in decoded))
            assert all(str(frames.error_of(frame)).isprintable() for frame in decoded)
    with suppress(ProtocolError):
        messages.Message.decode(data).need("a", int)
    with suppress(ProtocolError):
        assert 0 < sum(e.length for e in messages.decode_extents(data, 0, 2**62)) <= 2**62


if __name__ == "__main__":
    atheris.Setup(sys.argv, check)
    atheris.Fuzz()
