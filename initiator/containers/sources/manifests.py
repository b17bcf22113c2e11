"""Finding the layers of an image in an OCI layout or a `docker save` archive."""

import hashlib
import json
import os
import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from bassline.common.errors import InvalidError, NotFoundError
from bassline.common.limits import MAX_MANIFEST
from bassline.initiator.containers.sources.spans import Span

Files = Callable[[str], Span | None]
"""Gives the file at a path in the layout or archive."""

_DIGEST = re.compile(r"sha256:[0-9a-f]{64}|sha512:[0-9a-f]{128}")
_NAME_KEYS = ("io.containerd.image.name", "org.opencontainers.image.ref.name")
_ARCHITECTURES = {"x86_64": "amd64", "aarch64": "arm64", "i686": "386", "armv7l": "arm"}
_MAX_NESTING = 8


class Layer(NamedTuple):
    path: str
    digest: str | None = None
    """Of the file as it is stored."""
    diff_id: str | None = None
    """Of the tar file that it holds."""


class _Image(NamedTuple):
    tags: tuple[str, ...]
    platform: str
    layers: tuple[Layer, ...]


def find_layers(
    files: Files, name: str, tag: str | None, platform: str | None
) -> tuple[Layer, ...] | None:
    """From the lowest up. None if these files are not an image, but only files."""
    try:
        images = _Catalogue(files, name).images()
    except (AttributeError, LookupError, TypeError, ValueError, RecursionError) as error:
        why = f"{error} is missing" if isinstance(error, KeyError) else error
        raise InvalidError(f"a manifest in {name} is malformed: {why}") from None
    if images is None:
        return None
    if not images:
        raise NotFoundError(f"{name} holds no container image, or lacks its blobs; save it again")
    return _choose(images, name, tag, platform)


def mismatch(name: str) -> InvalidError:
    return InvalidError(f"{name} does not match its digest; copy or download the image again")


def _choose(
    images: list[_Image], name: str, tag: str | None, platform: str | None
) -> tuple[Layer, ...]:
    tags = ", ".join(sorted({image.tags[0] for image in images if image.tags})) or "none"
    if tag is not None:
        exact = [image for image in images if tag in image.tags]
        images = exact or [each for each in images if any(_goes_by(t, tag) for t in each.tags)]
        if not images:
            raise NotFoundError(f"{name} has no tag {tag}; it has: {tags}")
    platforms = {image.platform for image in images}
    if platform is not None or len(platforms) > 1:
        machine = os.uname().machine
        wanted = (platform or f"linux/{_ARCHITECTURES.get(machine, machine)}").lower()
        if platform is None and len({image.tags for image in images}) > 1:
            raise InvalidError(f"{name} holds several images; choose with --tag from: {tags}")
        exact = [image for image in images if image.platform == wanted]
        images = exact or [image for image in images if f"/{wanted}/" in f"/{image.platform}/"]
        if len({image.platform for image in images}) != 1:
            raise NotFoundError(
                f"{name} has no single image for {wanted}; "
                f"choose with --platform from: {', '.join(sorted(platforms))}"
            )
    if len({image.layers for image in images}) > 1:
        raise InvalidError(f"{name} holds several images; choose with --tag from: {tags}")
    return images[0].layers


def _goes_by(full: str, short: str) -> bool:
    """Whether `short` is the name without its registry, its repository, or `:latest`."""
    return f"/{full}".endswith((f"/{short}", f":{short}", f"/{short}:latest"))


def _platform(fields: Any) -> str:
    parts = fields.get("os"), fields.get("architecture"), fields.get("variant")
    return "/".join(filter(None, parts)) or "unknown"


def _checked(digest: str) -> str:
    if not _DIGEST.fullmatch(digest):
        raise ValueError(f"{digest[:80]!r} is not a SHA-256 or SHA-512 digest")
    return digest


def _blob_path(digest: str) -> str:
    return "blobs/" + _checked(digest).replace(":", "/")


def _text(value: object) -> str:
    if not isinstance(value, str):
        raise TypeError("a name is not a string")
    return value


class _Catalogue:
    """JSON of the wrong shape raises what Python raises for it."""

    def __init__(self, files: Files, name: str) -> None:
        self._files = files
        self._name = name

    def images(self) -> list[_Image] | None:
        found: list[_Image] | None = None
        if self._files("oci-layout") and self._files("index.json"):
            found = []
            for top in self._load("index.json")["manifests"] or []:
                notes = top.get("annotations") or {}
                tags = [_text(notes[key]) for key in _NAME_KEYS if key in notes]
                found += self._under(top, (*tags, top["digest"]), set(), 0)
        return found or self._saved() or self._saved_by_parents() or found

    def _load(self, path: str, digest: str | None = None) -> Any:
        if (span := self._files(path)) is None:
            raise NotFoundError(f"{self._name} lacks {path}; save the image again")
        if span.size > MAX_MANIFEST:
            raise ValueError(f"{path} is larger than {MAX_MANIFEST} bytes")
        data = span.read(0, span.size)
        if digest is not None:
            algorithm, _, expected = digest.partition(":")
            if hashlib.new(algorithm, data).hexdigest() != expected:
                raise mismatch(span.name)
        return json.loads(data)

    def _peek(self, path: str) -> Any:
        """For names that any folder might have."""
        try:
            return self._load(path)
        except (NotFoundError, ValueError, RecursionError):
            return None

    def _under(
        self, descriptor: Any, tags: tuple[str, ...], seen: set[str], depth: int
    ) -> Iterator[_Image]:
        path = _blob_path(digest := descriptor["digest"])
        if depth > _MAX_NESTING:
            raise ValueError("its indexes are nested too deeply")
        kind = descriptor.get("mediaType", "manifest")
        # An index often lists platforms that were never pulled.
        if digest in seen or not re.search("manifest|index", kind) or not self._files(path):
            return
        seen.add(digest)
        document = self._load(path, digest)
        if "manifests" in document:
            for each in document["manifests"]:
                yield from self._under(each, tags, seen, depth + 1)
            return
        config, blobs = document["config"], document["layers"] or []
        # Signatures and attestations are stored as images whose layers are not tar files.
        if not re.search(r"image\.(config\.)?v1", config.get("mediaType", "image.v1")) or not all(
            "tar" in blob.get("mediaType", "tar") for blob in blobs
        ):
            return
        settings = self._load(_blob_path(config["digest"]), config["digest"])
        layers = tuple(Layer(_blob_path(blob["digest"]), blob["digest"]) for blob in blobs)
        yield _Image(tags, _platform(descriptor.get("platform") or settings), layers)

    def _saved(self) -> list[_Image]:
        match listed := self._peek("manifest.json"):
            case [{"Config": _, "Layers": _}, *_]:
                return list(map(self._saved_image, listed))
        if listed is None and self._files("manifest.json") and self._files("repositories"):
            self._load("manifest.json")  # it is Docker's, so say what is wrong with it
        return []

    def _saved_image(self, entry: Any) -> _Image:
        named = re.search(r"([0-9a-f]{64})(\.json)?$", path := entry["Config"])
        settings = self._load(path, f"sha256:{named[1]}" if named else None)
        paths, diff_ids = entry["Layers"] or [], settings["rootfs"].get("diff_ids") or []
        if len(paths) != len(diff_ids):
            raise ValueError(f"it has {len(paths)} layers, and {path} has {len(diff_ids)}")
        layers = map(Layer, map(_text, paths), [None] * len(paths), map(_checked, diff_ids))
        tags = (*map(_text, entry.get("RepoTags") or []), named[1] if named else path)
        return _Image(tags, _platform(settings), tuple(layers))

    def _saved_by_parents(self) -> list[_Image]:
        """Before Docker 1.10 there was no manifest, and each layer named its parent."""
        try:
            tops = {
                f"{repository}:{tag}": top
                for repository, tags in self._peek("repositories").items()
                for tag, top in tags.items()
            }
        except AttributeError:
            return []
        if not any(self._files(f"{top}/layer.tar") for top in tops.values()):
            return []
        images = []
        for tag, top in tops.items():
            chain: dict[str, Any] = {}
            at = top
            while at:
                if at in chain:
                    raise ValueError("a layer is its own ancestor")
                chain[at] = self._load(f"{at}/json")
                at = chain[at].get("parent")
            layers = tuple(Layer(f"{each}/layer.tar") for each in reversed(chain))
            images.append(_Image((tag,), _platform(chain[top]), layers))
        return images
