import os
import random
import struct

from bassline.common.kernels import ffi, lib
from tests.support.oracles import sized, table_of

WIDE = struct.Struct("<HQI")


def random_parts(rng):
    """Most lie inside volumes 1 to 3, of 1,000 bytes each."""
    return [
        (rng.choice([1, 2, 3] * 9 + [0, 4]), rng.randrange(990), rng.randint(1, 50))
        for _ in range(rng.randrange(6))
    ]


def inside(number, offset, length):
    return 1 <= number <= 3 and offset + length <= 1000


def test_routing_agrees_with_the_oracle():
    rng = random.Random(0)
    routes = ffi.new("struct route[]", [(0, 0), (1000, 7), (1000, 4096), (1000, 1)])
    for _ in range(500):
        parts = random_parts(rng)
        table = table_of([((number << 51) + offset, length) for number, offset, length in parts])
        wide, size = sized(bytes(WIDE.size * len(parts)))
        routed = lib.group_route(routes, 4, 51, *table, wide, size)
        assert routed == all(inside(*part) for part in parts)
        if routed:
            expected = [(routes[number].via, *rest) for number, *rest in parts]
            assert list(WIDE.iter_unpack(ffi.buffer(wide))) == expected
        assert not lib.group_route(routes, 4, 51, *table, *sized(bytes(size + 1)))


def test_reading_agrees_with_the_oracle(lab):
    rng, routes, models = random.Random(0), ffi.new("struct route[]", 4), {}
    for number in (1, 2, 3):
        models[number] = lab.volume(f"{number}", 1000, seed=number)
        lab.callback(os.close, fd := os.open(lab.pool / f"{number}", os.O_RDONLY))
        routes[number] = 1000, fd
    for _ in range(500):
        parts = random_parts(rng)
        wide = sized(b"".join(WIDE.pack(*part) for part in parts))
        data, total = sized(bytes(sum(length for *_, length in parts)))
        done, count = sized(bytes(len(parts)))
        for wait in (False, True):
            left = lib.multiread(routes, 4, *wide, data, total, done, count, wait)
            assert left == list(done).count(0)
        assert list(done) == [inside(*part) for part in parts]
        assert ffi.buffer(data)[:] == b"".join(
            models[n][at : at + size] if inside(n, at, size) else bytes(size)
            for n, at, size in parts
        )
        for wrong in {max(total - 1, 0), total + 1} - {total}:
            arguments = *wide, *sized(bytes(wrong)), *sized(bytes(count))
            assert lib.multiread(routes, 4, *arguments, True) == -1
        assert lib.multiread(routes, 4, *wide, data, total, *sized(bytes(count + 1)), True) == -1
