"""The upper's metadata on the disk. Every method blocks, and any thread may call it."""

import sqlite3
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from bassline.common.errors import InvalidError, NoSpaceError, StorageError, UnsupportedError
from bassline.initiator.containers.upper.inode import FIRST_NEW, Link, Row, data_name

APPLICATION_ID = int.from_bytes(b"BUPR")
VERSION = 1

_SCHEMA = (
    "CREATE TABLE upper (image BLOB NOT NULL, next_ino INTEGER NOT NULL)",
    """CREATE TABLE inodes (
        ino INTEGER PRIMARY KEY, mode INTEGER, uid INTEGER, gid INTEGER, nlink INTEGER,
        size INTEGER, rdev INTEGER, atime INTEGER, mtime INTEGER, ctime INTEGER, content INTEGER,
        parent INTEGER, last_position INTEGER, target BLOB, xattrs BLOB)""",
    """CREATE TABLE names (
        parent INTEGER, name BLOB, ino INTEGER, position INTEGER,
        PRIMARY KEY (parent, name)) WITHOUT ROWID""",
    "CREATE INDEX added ON names (parent, position) WHERE position > 0",
    f"PRAGMA application_id = {APPLICATION_ID}",
    f"PRAGMA user_version = {VERSION}",
)
_SETTINGS = (
    "journal_mode = WAL",
    "synchronous = FULL",
    "temp_store = MEMORY",
    # The log is used again from its start after 512 KiB, which the reserve has room for.
    "wal_autocheckpoint = 128",
    "journal_size_limit = 1048576",
)


@dataclass(slots=True)
class Batch:
    """The changes of one transaction."""

    number: int
    next_ino: int
    rows: list[Row]
    dead: list[int]
    names: list[tuple[int, bytes, Link]]


class Database:
    def __init__(self, path: Path) -> None:
        self._folder, self._lock = path.parent, threading.Lock()
        path = path.absolute()  # SQLite takes a name that starts with "file:" for a URI
        with self._using():
            self._sql = sqlite3.connect(path, isolation_level=None, check_same_thread=False)
            # With this the log needs no shared memory, which a full disk would have no room for.
            self._sql.execute("PRAGMA locking_mode = EXCLUSIVE")

    def is_blank(self) -> bool:
        """Raises unless it is either blank or an upper's."""
        with self._using():
            kind, version = self._one("PRAGMA application_id"), self._one("PRAGMA user_version")
            if not kind and not self._one("SELECT count(*) FROM sqlite_master"):
                return True
        if kind != APPLICATION_ID:
            raise foreign(self._folder)
        if version != VERSION:
            raise UnsupportedError(f"{self._folder} is of a later version; upgrade Bassline")
        return False

    def start(self, image: bytes, *, blank: bool) -> int:
        """Gives the next inode number."""
        with self._using():
            for setting in _SETTINGS:
                self._sql.execute(f"PRAGMA {setting}")
            if blank:
                with self._transaction():
                    for statement in _SCHEMA:
                        self._sql.execute(statement)
                    self._sql.execute("INSERT INTO upper VALUES (?, ?)", (image, FIRST_NEW))
            ((recorded, next_ino),) = self._sql.execute("SELECT image, next_ino FROM upper")
        if recorded != image:
            raise InvalidError(
                f"{self._folder} holds changes to another image, whose digest is {recorded.hex()}; "
                "mount that image, or give --upper an empty folder"
            )
        return int(next_ino)

    def changed_lower_inodes(self) -> Iterator[int]:
        with self._using():
            for (ino,) in self._sql.execute("SELECT ino FROM inodes WHERE ino < ?", (FIRST_NEW,)):
                yield ino

    def data_name(self, ino: int) -> str | None:
        with self._using():
            found = self._sql.execute("SELECT content FROM inodes WHERE ino = ?", (ino,)).fetchall()
        return data_name(ino, found[0][0]) if found else None

    def inodes(self, inos: Sequence[int]) -> list[Row]:
        with self._using():
            query = f"SELECT * FROM inodes WHERE ino IN ({_marks(len(inos))})"
            return self._sql.execute(query, inos).fetchall()

    def links(self, parent: int, names: Sequence[bytes]) -> dict[bytes, Link]:
        return self._links(f"name IN ({_marks(len(names))})", parent, *names)

    def added(self, parent: int, below: int, limit: int) -> dict[bytes, Link]:
        """The newest names first."""
        condition = "position > 0 AND position < ? ORDER BY position DESC LIMIT ?"
        return self._links(condition, parent, below, limit)

    def apply(self, batch: Batch) -> None:
        """Durably, and all or nothing."""
        kept = [(p, name, *link) for p, name, link in batch.names if link.position >= 0]
        gone = [(p, name) for p, name, link in batch.names if link.position < 0]
        dead = [(ino,) for ino in batch.dead]
        with self._using(), self._transaction():
            for_each = self._sql.executemany
            for_each("DELETE FROM names WHERE parent = ? AND name = ?", gone)
            for_each("REPLACE INTO names VALUES (?, ?, ?, ?)", kept)
            for_each("DELETE FROM names WHERE parent = ?", dead)
            for_each("DELETE FROM inodes WHERE ino = ?", dead)
            for_each(f"REPLACE INTO inodes VALUES ({_marks(15)})", batch.rows)
            self._sql.execute("UPDATE upper SET next_ino = ?", (batch.next_ino,))

    def close(self) -> None:
        with self._using():
            self._sql.close()

    def _links(self, condition: str, *values: object) -> dict[bytes, Link]:
        query = f"SELECT name, ino, position FROM names WHERE parent = ? AND {condition}"
        with self._using():
            rows = self._sql.execute(query, values).fetchall()
        return {name: Link(ino, position) for name, ino, position in rows}

    def _one(self, query: str) -> int:
        return int(self._sql.execute(query).fetchall()[0][0])

    @contextmanager
    def _transaction(self) -> Iterator[None]:
        self._sql.execute("BEGIN")
        try:
            yield
            self._sql.execute("COMMIT")
        except BaseException:
            with suppress(sqlite3.Error):  # after some errors it has rolled back by itself
                self._sql.execute("ROLLBACK")
            raise

    @contextmanager
    def _using(self) -> Iterator[None]:
        try:
            with self._lock:
                yield
        except sqlite3.Error as error:
            code = getattr(error, "sqlite_errorcode", 0) & 0xFF
            if code == sqlite3.SQLITE_FULL:
                raise NoSpaceError(f"the disk of {self._folder} is full; make room") from error
            if code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB):
                raise damaged(self._folder, str(error)) from error
            raise StorageError(f"cannot use the database in {self._folder}: {error}") from error


def foreign(folder: Path) -> InvalidError:
    return InvalidError(f"{folder} holds something else; give --upper an empty folder")


def damaged(folder: Path, what: str) -> StorageError:
    return StorageError(f"the upper {folder} is damaged: {what}; restore it from a copy")


def _marks(count: int) -> str:
    return ", ".join("?" * count)
