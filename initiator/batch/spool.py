"""A stack that keeps all but its top on disk, for the folders of a huge tree."""

from typing import IO, Generic, TypeVar

T = TypeVar("T")

_SLICE = 8192


class Spool(Generic[T]):
    def __init__(self) -> None:
        self._top: list[T] = []
        self._starts: list[int] = []
        self._file: IO[bytes] | None = None

    def __bool__(self) -> bool:
        return bool(self._top or self._starts)

    def push(self, item: T) -> None:
        self._top.append(item)
        if len(self._top) == 2 * _SLICE:
            import pickle
            import tempfile

            self._file = self._file or tempfile.TemporaryFile()  # noqa: SIM115
            self._starts.append(self._file.tell())
            pickle.dump(self._top[:_SLICE], self._file)
            del self._top[:_SLICE]

    def pop(self) -> T:
        if not self._top and self._file:
            import pickle

            self._file.seek(start := self._starts.pop())
            self._top = pickle.load(self._file)
            self._file.seek(start)
        return self._top.pop()

    def close(self) -> None:
        if self._file:
            self._file.close()
