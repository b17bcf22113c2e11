import bz2
import gzip
import io
import json
import lzma
import random
import re
import sys
import tarfile
import tracemalloc
import zipfile
from contextlib import suppress

import pytest
import zstandard

from bassline.common.errors import BasslineError
from bassline.common.limits import MAX_TRACE_LINE
from bassline.initiator.replay.formats import FORMATS
from bassline.initiator.replay.records import FLUSH, READ, TRIM, WRITE
from bassline.initiator.replay.trace import load_trace
from tests.support.programs import attempt, run

# Each says: write 1024 bytes at 512, and two seconds later read 4096 at 8192.
SAMPLES = {
    "alibaba": "7,W,512,1024,1600000000000000\n7,R,8192,4096,1600000002000000\n",
    "blkparse": "  8,0  1  1  1.000000000  77  Q  WS 1 + 2 [a b]\n"
    "  8,0  1  2  1.000000000  77  D  WS 1 + 2 [a b]\n"
    "  8,0  0  1  3.000000000  77  D  RA 16 + 8 [a b]\n"
    "CPU0 (sda):\n Reads Queued:  1,  4KiB\n",
    "cloudphysics": "1,10,2a,1024,1\n1,12,28,4096,16\n",
    "csv": "Timestamp,Response,IOType,LUN,Offset,Size\n1456095145.133076000,0.000806,W,0,512,1024\n"
    "1456095146.000000000,,,0,4096,512\n1456095147.133076000,,R,0,8192,4096\n",
    "fio": "fio version 2 iolog\n/f add\n/f open\n/f write 512 1024\n/f wait 2000000 0\n"
    "/f read 8192 4096\n/f close\n",
    "mobigen": "1 2000005 pread 9 8192 4096\n1 2000006 read 9 -1\n"
    "2 0 open /a O_RDWR 9\n2 5 pwrite 9 512 1024\n",
    "msr": "130000000000000000,web,1,Write,512,1024,9\n130000000020000000,web,1,Read,8192,4096,9\n",
    "spc": "3,1,1024,w,0.5\n3,16,4096,R,2.5,more\n",
    "strace": '23:59:58 open("f", O_RDWR) = 3\n23:59:59 pwrite64(3, ") = 1"..., 2000, 512) = 1024\n'
    '00:00:00 lseek(3, 8192, SEEK_SET) = 8192\n00:00:01 read(3, ""..., 4096) = 4096\n',
}
REQUESTS = [(0, WRITE, 512, 1024), (2 * 10**9, READ, 8192, 4096)]


@pytest.fixture
def load(tmp_path):
    def load(content, format=None):
        (path := tmp_path / "t").write_bytes(
            content.encode() if isinstance(content, str) else content
        )
        with load_trace(path, format) as trace:
            return trace.format, list(trace)

    return load


def parsed(format, text):
    """Kind, offset and length, with files numbered in order of appearance."""
    files = {}
    return [
        (FLUSH,) if kind == FLUSH else (kind, files.setdefault(space, len(files)), offset, length)
        for _, kind, space, offset, length in FORMATS[format].parse(text.splitlines())
    ]


def zipped(*contents):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for number, content in enumerate(contents):
            archive.writestr(str(number), content)
    return buffer.getvalue()


def tarred(content):
    with tarfile.open(fileobj=(buffer := io.BytesIO()), mode="w:gz") as archive:
        (member := tarfile.TarInfo("t")).size = len(content)
        archive.addfile(member, io.BytesIO(content))
    return buffer.getvalue()


PACKERS = [gzip.compress, bz2.compress, lzma.compress, zstandard.compress, zipped, tarred]


@pytest.mark.parametrize("format", FORMATS)
def test_each_format_is_recognised_however_it_was_saved(load, format):
    text = SAMPLES[format]
    forms = [text.encode(code) for code in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32")]
    forms += [text.replace("\n", end) for end in ("\r", "\r\n", " \n\n")]
    forms += [text.rstrip(), *(pack(text.encode("utf-16")) for pack in PACKERS)]
    for form in forms:
        assert load(form) == (format, REQUESTS), form


@pytest.mark.parametrize(
    "text",
    [
        "3;1;1024;w;0,5\n;;;;\n3;16;4096;r;2,5\n",
        "3\t1\t1024\tw\t0.5\n3  16 4096 r 2.5\n",
        '"3", "1", "1024.0","Write","0.5",,\n3 | 16 | 4096 | r | 2.5\n',
        "3,1,1024,w,5E-1,a;b\n3,16,4096,r,2.5E+00\n",
        "Disk 3\nTimestamp,Opcode,ASU,LBA,Size\n0.5,w,3,1,1024\n2.5,r,3,16,4096\n",
    ],
)
def test_columns_may_have_any_separator_and_a_header_in_any_order(load, text):
    assert load(text) == ("spc", REQUESTS)


@pytest.mark.parametrize(
    "text",
    [
        "0,100,4096,1,0.5\n",
        "0,100,8,w,0.5\n",
        "0,W,100,4096,17\n",
        "disk,place,size,op,time\n0,512,4096,w,0.5\n",
    ],
)
def test_doubtful_units_and_codes_are_not_guessed(load, text):
    with pytest.raises(BasslineError, match=r"ambiguous.*--format"):
        load(text)


def test_a_given_format_settles_the_units_but_not_a_numeric_code(load):
    assert load("a,b,c,d,e\n0,1,8,w,0.5\n", "spc")[1] == [(0, WRITE, 512, 8)]
    with pytest.raises(BasslineError, match=r"line 1 .*reads or writes"):
        load("0,100,4096,1,0.5\n", "spc")


@pytest.mark.parametrize("format", FORMATS)
def test_a_bad_line_is_named_by_its_number(load, format):
    number = SAMPLES[format].count("\n") + 2
    with pytest.raises(BasslineError, match=f"line {number} "):
        load(SAMPLES[format] + "\nwhat is this\n" + SAMPLES[format])


@pytest.mark.parametrize("pack", PACKERS)
def test_a_packed_trace_that_is_cut_short_is_refused(load, pack):
    packed = pack("".join(f"0,{n * n},512,w,1\n" for n in range(500)).encode())
    with pytest.raises(BasslineError, match="cut short"):
        load(packed[: len(packed) // 2])


def test_what_is_no_single_trace_is_refused(load):
    for content, reason in (
        ("\n", "empty"),
        (b"\7taes\0\0\0\1", "not text"),
        (gzip.compress(b"1" * 3 * MAX_TRACE_LINE), "line 1 is too long"),
        (zipped("a", "b"), "one file"),
        ("#DIV/0!,1,512,w,0\n0,1,512,w,0\n", "line 1 .*DIV"),
        (f"0,1,{1 << 40},w,0\n", "line 1 .*up to"),
    ):
        with pytest.raises(BasslineError, match=reason):
            load(content)


@pytest.mark.parametrize("format", FORMATS)
def test_damage_never_gives_a_traceback(load, format):
    rng, words = random.Random(format), re.split(r"(\W)", SAMPLES[format])
    for _ in range(150):
        damaged = list(words)
        damaged[rng.randrange(len(words))] = rng.choice(["", "-1", "9" * 19, '"', "\n", "²", "("])
        with suppress(BasslineError):
            assert all(offset >= 0 for _, _, offset, _ in load("".join(damaged), format)[1])


def test_memory_does_not_grow_with_the_requests(tmp_path):
    def peak(count):
        (path := tmp_path / "t").write_text("1 5 pwrite 9 512 1024\n" * count)
        tracemalloc.start()
        try:
            with load_trace(path) as trace:
                assert sum(1 for _ in trace) == count
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(12000) < peak(4000) + 100_000


def test_devices_are_packed_without_overlap_and_keep_their_alignment(load):
    sectors = [(0, 1), (1, 1), (0, 2**40 + 3), (0, 2**17 - 1), (0, 2**17)]
    _, requests = load("".join(f"{unit},{sector},1024,w,0\n" for unit, sector in sectors))
    a, b, far, crossing, after = (offset for _, _, offset, _ in requests)
    assert [a % 4096, b % 4096, far % 4096, after - crossing] == [512, 512, 1536, 512]
    assert len({offset // 4096 for offset in (a, b, far, crossing, after)}) == 5
    assert max(b, far) < 65 << 20


def test_blkparse_gives_flushes_and_discards_but_no_scsi_commands():
    events = "FN [k]", "FWFS 8 + 1 [k]", "DS 16 + 8 (  12) [k]", "R 36 (12 00 ..) [k]"
    text = "\n".join(f"8,0 0 1 0.1 7 D {event}" for event in events)
    flush = (FLUSH,)
    assert parsed("blkparse", text) == [
        flush,
        flush,
        (WRITE, 0, 4096, 512),
        flush,
        (TRIM, 0, 8192, 4096),
    ]


def events(device, actions, sector=8):
    return "".join(
        f"{device} 0 1 0.1 7 {action} W {sector} + 8 [{0 if action in 'CR' else 'app'}]\n"
        for action in actions
    )


@pytest.mark.parametrize("actions", ["QGIDC", "QC", "C", "QGI", "IC", "D", "QIDRIDC"])
def test_blkparse_gives_a_request_once_whichever_stages_were_captured(actions):
    text = events("8,0", actions) + events("8,0", actions, 16)
    assert parsed("blkparse", text) == [(WRITE, 0, 4096, 4096), (WRITE, 0, 8192, 4096)]


def test_blkparse_takes_each_device_at_its_own_stage_and_no_failed_request():
    text = events("8,0", "CQQ") + events("253,0", "QC") + events("8,0", "D")
    text += "9,0 0 1 0.1 7 C W 8 + 8 [-5]\n"
    assert parsed("blkparse", text) == [(WRITE, 0, 4096, 4096), (WRITE, 1, 4096, 4096)]


def test_blkparse_may_be_surrounded_by_any_of_its_summaries_but_needs_more(load):
    before = "".join(f"Input file sda.blktrace.{cpu} added\n" for cpu in range(96))
    after = """\
(8,0): skipping 7 -> 9
complete not found for (8,0): 16
jbd2/sda1-8 (312)
 Reads Queued:           0,        0KiB\t Writes Queued:           1,        4KiB
 Allocation wait:        0        \t Allocation wait:         0
(sd-pam) (77, ...)
Total (sda):
=== sda ===
  CPU  0:                    9 events,        1 KiB data
  Total:                     9 events (dropped 0),        1 KiB data
"""
    assert load(before + SAMPLES["blkparse"] + after) == ("blkparse", REQUESTS)
    for cut in range(len(before) - 33, len(before)):
        assert load(before[:cut] + SAMPLES["blkparse"] + before[cut:]) == ("blkparse", REQUESTS)
    with pytest.raises(BasslineError, match="a summary alone"):
        load(before + after)


@pytest.mark.parametrize(
    "text",
    [
        "disk,byte offset,size,op,time\nsda,512,1024,w,0.5\nsda,8192,4096,r,2.5\n",
        "Monday\nTime (ms);R/W;Start LBA;Sectors\n500;Write;1;2\n2500;Read;16;8\n",
        "op\tsector\tlength\tts_ns\nWS\t1\t1024\t7\nRA\t16\t4096\t2000000007\n",
        "time,type,offset,size_kib\n1600000000000,W,512,1\n1600000002000,R,8192,4\n",
        "time,rw,offset,len\n2024-02-29 23:59:59,W,512,1024\n2024-03-01T00:00:01Z,R,8192,4096\n",
    ],
)
def test_a_header_gives_the_columns_and_their_units(load, text):
    assert load(text) == ("csv", REQUESTS)


def test_a_table_needs_no_times_and_may_flush_and_trim():
    text = "op,offset,size,file\nwrite,1,2,a\nflush\ntrim,3,4,b"
    assert parsed("csv", text) == [(WRITE, 0, 1, 2), (FLUSH,), (TRIM, 1, 3, 4)]


@pytest.mark.parametrize(
    ("text", "doubt"),
    [
        ("Timestamp,Offset,Size,IOType,VolumeID\n1538323200,8,8,1,7\n", "line 2 .*R or W"),
        ("op,lba,size\nW,1,8\n", "line 2 .*`bytes` or `sectors`"),
        ("op,lba,offset,size\nW,1,1,512\n", "line 1 .*could be 'lba' or 'offset'"),
        ("time,op,offset,size\n123456789012,W,1,8\n", "line 2 .*time_us"),
    ],
)
def test_what_a_header_leaves_open_is_not_guessed(load, text, doubt):
    with pytest.raises(BasslineError, match=doubt):
        load(text)


def test_a_mobigen_descriptor_belongs_to_the_latest_open_in_any_thread():
    text = (
        "1 10 write 5 3\n1 20 write 5 4\n1 40 write 5 6\n1 60 read 5 8\n"
        "2 0 open /a O_WRONLY 5\n2 30 open /a O_WRONLY 5\n2 50 open /dev/urandom O_RDONLY 5"
    )
    assert parsed("mobigen", text) == [(WRITE, 0, 0, 3), (WRITE, 0, 3, 4), (WRITE, 1, 0, 6)]


def test_strace_follows_interrupted_calls_and_a_child_that_runs_first():
    text = """\
1 openat(AT_FDCWD, "f", O_RDWR|O_DSYNC) = 3
1 vfork( <unfinished ...>
2 read(3,  <unfinished ...>
1 <... vfork resumed>) = 2
2 <... read resumed>"abc", 9) = 3
2 close(3) = 0
1 write(1, "hi", 2) = 2
1 write(3, "x", 1) = -1 ENOSPC (No space left on device)
1 write(3, "xy", 2) = 2"""
    assert parsed("strace", text) == [(READ, 0, 0, 3), (WRITE, 0, 3, 2), (FLUSH,)]


PROGRAM = r"""
import os, threading
f = os.open("a, b", os.O_RDWR | os.O_CREAT)
os.write(f, b'") = 5\n' * 10)
thread = threading.Thread(target=os.pwrite, args=(f, b"x" * 11, 5000))
thread.start(), thread.join()
if not os.fork():
    os.writev(os.dup(f), [b"x" * 6, b"y" * 7]), os.close(f), os._exit(0)
os.wait(), os.fsync(f)
os.write(os.pipe()[1], b"no"), os.write(os.open("/dev/null", os.O_WRONLY), b"no")
os.write(os.open("a, b", os.O_WRONLY | os.O_APPEND), b"x" * 17)
os.pwritev(f, [b"x" * 19], 100)
os.unlink("a, b")
os.write(os.open("a, b", os.O_RDWR | os.O_CREAT), b"x" * 23)
"""


@pytest.mark.parametrize("options", ["-o t", "-o t -tt -T -y", "-o t -r -yy -i -C", "-ttt -y"])
def test_real_strace_output_gives_the_programs_writes(tmp_path, options):
    argv = "strace", "-f", *options.split(), sys.executable, "-ISB", "-c", PROGRAM
    done = attempt(*argv, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    text = (tmp_path / "t").read_text() if "-o" in options else done.stderr
    writes = [record[1:] for record in parsed("strace", text) if record[0] == WRITE]
    assert [write[1:] for write in writes] == [
        (0, 70),
        (5000, 11),
        (70, 13),
        (5011, 17),
        (100, 19),
        (0, 23),
    ]
    assert len({write[0] for write in writes[:5]} - {writes[5][0]}) == 1


def test_a_real_iolog_gives_what_fio_counted(tmp_path):
    job = "--name=j --size=256k --nrfiles=2 --rw=randrw --bs=1k --fsync=16 --write_iolog=log"
    counted = json.loads(run("fio", *job.split(), "--output-format=json", cwd=tmp_path))["jobs"][0]
    with load_trace(tmp_path / "log") as trace:
        assert trace.counts[:2] == [counted[kind]["total_ios"] for kind in ("read", "write")]
        assert (trace.format, len(trace.layout.spaces), trace.counts[FLUSH] > 0) == ("fio", 2, True)
