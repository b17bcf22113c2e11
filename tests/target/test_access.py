import pytest

from bassline.common.errors import BasslineError, DeniedError, InvalidError
from bassline.common.wire.frames import Frame, Op
from bassline.common.wire.messages import COPY_SOURCE
from bassline.initiator.disks.copying import copy_disk
from bassline.initiator.disks.opener import Opener
from bassline.initiator.disks.settings import Settings
from bassline.initiator.disks.volumes import describe, list_volumes
from bassline.target.access import Access
from bassline.target.folder import FolderStore
from tests.support.served import served

RULES = """
[initiators.web]
secret-file = "0.secret"
read-write = ["web/*"]
read-only = "base.img"

[initiators."db.example.com"]
secret-file = "1.secret"
read-write = ["db.img"]
"""


def load(lab, rules, encoding="utf-8"):
    lab.secret(), lab.secret()
    (file := lab.dir / "access.toml").write_text(rules, encoding)
    return Access.load(None, file, certified=False)


def initiator(lab, name):
    """With web's secret."""
    return Opener(Settings(cache="none", name=name, secret_file=lab.dir / "0.secret"))


@pytest.fixture
async def target(lab):
    lab.volume("base.img", 4096)
    lab.volume("db.img", 4096, seed=1)
    async with served(FolderStore(lab.pool), load(lab, RULES)) as target:
        yield target


async def test_an_initiator_sees_and_changes_only_what_it_is_given(lab, target):
    base, db, own = map(target.source, ("base.img", "db.img", "web/a/b.img"))
    async with initiator(lab, "web") as web:
        await copy_disk(web, base, own)
        listing = [volume.name async for volume in list_volumes(web, target.source(""))]
        assert listing == ["base.img", "web/a/b.img"]
        for forbidden in (
            web.open(base),
            web.open(base, force=True),
            web.remove(base),
            web.open(db, read_only=True),
            describe(web, db),
            describe(web, target.source("missing.img")),
            web.create(target.source("new.img"), 1),
            copy_disk(web, db, own, overwrite=True),
        ):
            with pytest.raises(DeniedError, match="access file"):
                await forbidden
        assert (lab.pool / own.name).read_bytes() == (lab.pool / base.name).read_bytes()
        await web.remove(own)


async def test_a_handle_for_reading_changes_nothing_and_copies_only_from_open_volumes(lab, target):
    async with initiator(lab, "web") as web:
        await web.create(target.source("web/x"), 4096)
        link = await web.session(target.address).connect()
        await link.ask(Op.OPEN, name="base.img", write=False, lease="1" * 32)
        await link.ask(Op.OPEN, name="web/x", write=True, lease="2" * 32)
        for change in (
            Frame(Op.WRITE, 1, payload=b"x"),
            Frame(Op.COPY, 1, length=1, payload=COPY_SOURCE.pack(2, 0)),
            *(Frame(op, 1, length=1) for op in (Op.ZERO, Op.TRIM, Op.RESIZE)),
        ):
            with pytest.raises(DeniedError):
                await link.call(change)
        with pytest.raises(InvalidError, match="not open"):
            await link.call(Frame(Op.COPY, 2, length=1, payload=COPY_SOURCE.pack(3, 0)))


@pytest.mark.parametrize("name", ["db.example.com", "nobody"])
async def test_a_secret_proves_only_its_own_name(lab, target, name):
    async with initiator(lab, name) as opener:
        with pytest.raises(DeniedError, match=f"does not accept this secret from {name}"):
            await describe(opener, target.source("db.img"))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_on_windows_reads_the_same(lab, encoding):
    grant = load(lab, RULES.replace("\n", "\r\n").replace("base", "é"), encoding).grant_for("web")
    assert (grant.read_write, grant.read_only) == (("web/*",), ("é.img",))


@pytest.mark.parametrize(
    ("old", "new", "cure"),
    [
        ('"db.example.com"', "db.example.com", "needs quotes"),
        ("read-only", "read_only", "the keys are"),
        ("[initiators.web]", "[initiator.web]", r"use \[initiators.NAME\]"),
        ('"base.img"', "true", "must list volumes"),
        ('"base.img"', "\u201cbase.img\u201d", "curly quotes"),
        ('secret-file = "0.secret"', "", "anyone could claim"),
        ("0.secret", "", "must be a path"),
        ("0.secret", "missing", "cannot read"),
        ("0.secret", "1.secret", "give each its own"),
        (RULES, "", "names no initiator"),
    ],
    ids=lambda text: text[:16],
)
def test_a_mistake_in_the_file_is_named(lab, old, new, cure):
    with pytest.raises(BasslineError, match=cure):
        load(lab, RULES.replace(old, new))
