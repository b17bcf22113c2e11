import random
import struct

from bassline.common.kernels import ffi, lib
from tests.support.kernels import exact

DATA, ZERO, ASK, OWNER = 1, 2, 3, 51


def array_of(kind, values):
    """Gives the memory as well, which must be kept for as long as the pointer."""
    memory = exact(struct.pack(f"{len(values)}{kind}", *values))
    return ffi.cast({"Q": "uint64_t *", "H": "uint16_t *"}[kind], memory), memory


def decide(layer, entry, offset):
    """The tag and place that an L2 entry gives a byte of the disk."""
    (descriptor, bitmap), cluster = entry, 1 << layer["cluster_bits"]
    host = descriptor % 2**56 // 512 * 512
    if descriptor >> 62 & 1 or host % cluster or host >= 2**OWNER:
        return ASK
    if layer["extended"]:
        zeros, allocations = divmod(bitmap, 2**32)
        if zeros & allocations or (allocations and not host):
            return ASK
        zero, allocated = (b >> offset % cluster * 32 // cluster & 1 for b in (zeros, allocations))
    else:
        zero, allocated = descriptor & 1, host
        if zero and not layer["zero_flag"]:
            return ASK
    return ZERO if zero else host + offset % cluster | DATA if allocated else 0


def lay(words, start, bits, over, layer, entries):
    words, owner = list(words), layer["number"] << OWNER
    for index, old in enumerate(words):
        offset, word = start + (index << bits), 0
        if old != over:
            continue
        if offset >= layer["size"]:
            word = owner * (offset < layer["hidden_end"]) | ZERO
        elif offset + (1 << bits) > layer["size"]:
            word = owner | ASK
        elif layer["raw"]:
            word = owner | offset | DATA
        elif entries is not None:
            number = (offset >> layer["cluster_bits"]) - (start >> layer["cluster_bits"])
            if number >= len(entries):
                break
            word = (tag := decide(layer, entries[number], offset)) and owner | tag
        words[index] = word or old
    return words


def random_entry(rng, cluster_bits):
    host = rng.choice([0, rng.randrange(1000) << cluster_bits, rng.randrange(1000) << 9, 1 << 52])
    descriptor = host | rng.choice([0, 0, 1, 1 << 63, 1 << 63, 1 << 62, rng.getrandbits(64)])
    some, others = rng.getrandbits(32), rng.getrandbits(32)
    return descriptor, rng.choice(
        [0, some, some << 32, (others & ~some) << 32 | some, others << 32 | some]
    )


def test_laying_a_layer_agrees_with_the_oracle():
    rng = random.Random(0)
    for _ in range(1500):
        extended = rng.random() < 0.5
        cluster_bits = rng.randint(9 + 5 * extended, 21)
        bits = max(cluster_bits - 5 * extended - rng.choice([0, 0, 1, 3]), 9)
        start, count = rng.randrange(100) << bits, rng.randrange(40)
        layer = {
            "number": rng.choice([1, 2, 4095]),
            "size": (size := start + rng.randrange(80 << bits)),
            "hidden_end": size + rng.randrange(20 << bits),
            "cluster_bits": cluster_bits,
            "raw": rng.random() < 0.1,
            "extended": extended,
            "zero_flag": rng.random() < 0.8,
        }
        over = rng.choice([0, layer["number"] << OWNER])
        before = [rng.choice([over, over, 7 << OWNER | ZERO]) for _ in range(count)]
        entries = [random_entry(rng, cluster_bits) for _ in range(rng.randint(1, 45))]
        table = b"".join(struct.pack(">QQ", *entry)[: 8 << extended] for entry in entries)
        l2 = exact(table), len(table)
        if rng.random() < 0.1:
            entries, l2 = None, (ffi.NULL, 0)
        words, _memory = array_of("Q", before)
        laid = lib.chain_lay(
            words, count, start, bits, over, ffi.new("struct chain_layer *", layer), *l2
        )
        expected = lay(before, start, bits, over, layer, entries)
        assert list(words[0:count]) == expected
        assert laid == sum(new != old for new, old in zip(expected, before, strict=True))


def test_impossible_shapes_lay_nothing():
    sound = {"number": 1, "size": 2**63 - 1, "cluster_bits": 16}
    (words, _memory), l2 = array_of("Q", [0, 0]), (exact(b"\x40" * 32), 32)
    for start, bits, wrong in (
        (0, 8, {}),
        (0, 64, {}),
        (1, 16, {}),
        (2**64 - 65536, 16, {}),
        (0, 16, {"number": 0}),
        (0, 16, {"number": 4096}),
        (0, 16, {"cluster_bits": 64}),
        (0, 16, {"extended": True}),
    ):
        layer = ffi.new("struct chain_layer *", sound | wrong)
        assert lib.chain_lay(words, 2, start, bits, 0, layer, *l2) == 0
    assert lib.chain_lay(words, 2, 0, 16, 0, ffi.new("struct chain_layer *", sound), *l2) == 2


def test_finishing_owners_and_runs_agree_with_the_oracle():
    rng = random.Random(0)
    for _ in range(500):
        count, first = rng.randint(1, 6), 3 << OWNER | rng.choice([0, DATA, ZERO, ASK])
        before = [
            rng.choice([0, first, first, first + 512 * n, first + 512 * n]) for n in range(count)
        ]
        (words, _a), (owners, _b) = (
            array_of("Q", before),
            array_of("H", named := rng.choices([0, 5], k=count)),
        )
        step = 512 * (before[0] & 3 == DATA)
        run = next((n for n in range(count) if before[n] != before[0] + n * step), count)
        assert lib.chain_run(words, count, 9) == run
        if rng.random() < 0.3:
            lib.chain_finish(words, ffi.NULL, count)
            named = [0] * count
        else:
            lib.chain_finish(words, owners, count)
        expected = [
            word or owner << OWNER or ZERO for word, owner in zip(before, named, strict=True)
        ]
        assert list(words[0:count]) == expected
        lib.chain_owners(words, owners, count)
        assert list(owners[0:count]) == [word >> OWNER for word in expected]
