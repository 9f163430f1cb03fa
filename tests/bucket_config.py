"""The micro config, in a process whose gs:// is a folder that allows only what a bucket does."""

import io
import os
import signal
from pathlib import Path

import fsspec
from etils import epath
from fsspec.spec import AbstractFileSystem

from t2s_jax.runtime import buckets
from tests import micro_config


class StandIn(AbstractFileSystem):
    """Objects appear whole, when they are closed. There are no folders, appends or renames."""

    protocol, cachable = ("gs", "gcs"), False

    def _object(self, path):
        return Path(os.environ["STAND_IN_BUCKET"], self._strip_protocol(path).replace("/", "|"))

    def ls(self, path, detail=True, **_):
        prefix, entries = f"{self._strip_protocol(path)}/", {}
        for file in self._object(path).parent.iterdir():
            name = file.name.replace("|", "/")
            if name.startswith(prefix):
                child, slash, _ = name.removeprefix(prefix).partition("/")
                entries[prefix + child] = "directory" if slash else "file"
        if not entries:
            raise FileNotFoundError(path)
        return (
            [{"name": name, "type": kind, "size": 0} for name, kind in entries.items()]
            if detail
            else list(entries)
        )

    def info(self, path, **_):
        kind = "file" if self._object(path).exists() else self.ls(path) and "directory"
        return {"name": self._strip_protocol(path), "type": kind, "size": 0}

    def _open(self, path, mode="rb", **_):
        assert mode in ("rb", "wb")
        return self._object(path).open("rb") if mode == "rb" else Upload(self._object(path))

    def rm_file(self, path):
        self._object(path).unlink(missing_ok=True)

    def mv(self, *_, **__):
        raise AssertionError("a bucket cannot rename")


class Upload(io.BytesIO):
    def __init__(self, file):
        super().__init__()
        self.file = file

    def close(self):
        if not self.closed:
            self.file.write_bytes(self.getvalue())
            if os.environ.get("STAND_IN_KILLS_AT", "never") in self.file.name:
                os.kill(os.getpid(), signal.SIGKILL)
        super().close()


def get_config():
    fsspec.register_implementation("gcs", StandIn, clobber=True)
    epath.Path(".").exists()  # as Orbax does, by which epath chooses a back end
    # Any other back end would ask the real cloud.
    assert type(buckets.located("gs://bucket")._backend.fs("gs://bucket")).__name__ == "StandIn"
    return micro_config.get_config()
