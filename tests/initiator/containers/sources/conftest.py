import stat

import pytest

from bassline.initiator.containers.sources.opening import open_tree


@pytest.fixture
def read(tmp_path):
    """Gives a source's nodes by path, each regular file's bytes in its `content`."""

    def read(source, **choices):
        if isinstance(source, bytes):
            (tmp_path / "source").write_bytes(source)
            source = tmp_path / "source"
        tree, files = open_tree(source, **choices)
        nodes, pending = {}, [("", tree.root)]
        while pending:
            path, node = pending.pop()
            nodes[path] = node
            for name, child in node.children.items():
                pending.append((f"{path}/{name.decode('latin-1')}".lstrip("/"), child))
        with files:
            regular = {node for node in nodes.values() if stat.S_ISREG(node.mode)}
            for node, pieces in tree.contents(regular):
                node.content = b"".join(map(bytes, pieces))
                assert len(node.content) == node.size
        return nodes

    return read


@pytest.fixture
def listing(read):
    """Gives a source in the notation of `tar_of`."""

    def line(path, node):
        if stat.S_ISREG(node.mode):
            return f"{path}={node.content.decode()}"
        return f"{path}/" if stat.S_ISDIR(node.mode) else f"{path}->{node.target.decode()}"

    return lambda source, **choices: " ".join(
        line(*each) for each in sorted(read(source, **choices).items()) if each[0]
    )
