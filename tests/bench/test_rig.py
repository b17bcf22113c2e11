"""The rig, against the daemons that it starts."""

from bench import rig


def test_it_sees_when_an_export_is_ready(tmp_path, monkeypatch):
    monkeypatch.setattr(rig, "_PATIENCE", 20)
    with rig.Rig(tmp_path) as own:
        (disk := own.dir / "disk").write_bytes(bytes(4096))
        path = own.socket_path()
        assert not rig.listening(path)
        own.start("bassline", "export", disk, "--socket", path, on=path)
        assert rig.execute("nbdinfo", "--size", f"nbd+unix:///?socket={path}") == "4096\n"
