"""Writing so that a file is either whole or untouched."""

from __future__ import annotations

import contextlib
import errno
import os
import re
import secrets
import shutil
import socket
import stat
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path

from nkm_gpu.errors import InputError, check_flag
from nkm_gpu.values import digest

PathLike = str | os.PathLike[str]


def as_path(path: PathLike) -> Path:
    """A leading ~ is a home folder only if it is one, and is not the name of something that is here."""
    if not isinstance(path, str | os.PathLike) or not isinstance(os.fspath(path), str) or "\0" in os.fspath(path):
        raise InputError(f"{path!r} is not a path.")
    parts = Path(path).parts
    at_home = parts and (parts[0] == "~" or len(parts) > 1) and not os.path.lexists(parts[0])
    return Path(os.path.expanduser(path) if at_home else path)


def check_destination(path: PathLike, overwrite: bool, inputs: Iterable[PathLike] = (), size: float = 0) -> Path:
    """Finds out now, not after the work, whether `size` bytes can and may be written there. Makes the folder."""
    path, overwrite = as_path(path), check_flag("overwrite", overwrite)
    try:
        if path.exists():
            if any(os.path.exists(source) and path.samefile(source) for source in inputs):
                raise InputError(f"{path} is an input, and inputs are never overwritten. Choose another output.")
            if not path.is_file():
                raise InputError(f"{path} is a folder or a device. Name a file to write.")
            if not overwrite:
                raise InputError(
                    f"{path} exists. Choose another name, or replace it with --overwrite (overwrite=True)."
                )
        folder = path.resolve().parent
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
        if size > (free := shutil.disk_usage(folder).free):
            raise InputError(
                f"{path} needs about {size / 1e6:,.1f} MB, and its disk has {free / 1e6:,.1f} MB free. Make room."
            )
    except (OSError, RuntimeError) as error:
        raise InputError(
            f"{path} cannot be written: {getattr(error, 'strerror', error)}. Choose another place."
        ) from None
    return path


def temporary_beside(path: Path) -> Path:
    """A new name in the same folder. Removes what killed writers of `path` on this host left there."""
    import psutil

    prefix = f".nkm-{digest(path.name, socket.gethostname())[:12]}-"
    for stale in path.parent.glob(f"{prefix}*.tmp"):
        if (writer := re.match(r"(\d+)-", stale.name.removeprefix(prefix))) and not psutil.pid_exists(int(writer[1])):
            discard(stale)
    return path.with_name(f"{prefix}{os.getpid()}-{secrets.token_hex(4)}.tmp")


def discard(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)


def flush(path: Path) -> None:
    """Of a file's content, or a folder's names."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        # Some network file systems cannot sync a folder.
        if not (path.is_dir() and error.errno in (errno.EINVAL, errno.ENOTSUP)):
            raise
    finally:
        os.close(descriptor)


def inherit_access(new: Path, old: Path) -> None:
    """Gives what replaces `old` its group and permissions. A group that cannot be kept gets no access."""
    status = old.stat()
    mode = stat.S_IMODE(status.st_mode)
    try:
        os.chown(new, -1, status.st_gid)
    except PermissionError:
        mode &= ~stat.S_IRWXG
    # Some file systems have no permissions to set.
    with contextlib.suppress(PermissionError):
        new.chmod(mode)


@contextlib.contextmanager
def replacing(path: PathLike, overwrite: bool = True) -> Iterator[Path]:
    """Yields a temporary path, which becomes `path` if the block ends well."""
    target = check_destination(path, overwrite).resolve()
    temporary = temporary_beside(target)
    try:
        # Private from the start, in case the file that it replaces is.
        temporary.touch(0o600 if target.exists() else 0o666)
        yield temporary
        flush(temporary)
        if target.exists():
            inherit_access(temporary, target)
        if not overwrite and target.exists():
            raise InputError(f"{path} appeared while this one was being written, and was left alone.")
        os.replace(temporary, target)
        flush(target.parent)
    except OSError as error:
        raise OSError(
            error.errno, f"{path} was not written, and any earlier file is intact: {error.strerror or error}"
        ) from None
    finally:
        discard(temporary)


def existing_file(path: PathLike) -> Path:
    path = as_path(path)
    if not os.path.isfile(path):
        what = (
            "is a link to a missing file"
            if os.path.islink(path)
            else "is not a file"
            if os.path.exists(path)
            else "does not exist"
        )
        raise InputError(f"{path} {what}. Check the path.")
    return path
