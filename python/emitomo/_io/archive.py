"""emitomo's .npz files: plain arrays, and JSON text in `header`."""

import json
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from emitomo._core.errors import InputError
from emitomo._core.machine import require_memory

from .output import as_plain, staged
from .text import naming, require_version


@contextmanager
def opened(path: Path, what: str, newest_version: int) -> Iterator[tuple[dict[str, Any], Any]]:
    """The header and the arrays. Within this, a missing or a wrong part counts as damage."""
    with naming(path):
        try:
            with path.open("rb") as file, np.lib.npyio.NpzFile(file) as arrays:
                members = zipfile.ZipFile(file).infolist()
                require_memory(sum(each.file_size for each in members), str(path))
                header = json.loads(arrays["header"].item())
                require_version(header["format_version"], newest_version)
                yield header, arrays
        except InputError:
            raise
        except (
            zipfile.BadZipFile,
            zlib.error,
            ValueError,
            LookupError,
            TypeError,
            EOFError,
            AttributeError,
        ):
            raise InputError(f"is damaged, or is not {what}") from None


def write(path: Path, header: Mapping[str, Any], arrays: Mapping[str, Any]) -> None:
    present = {name: values for name, values in arrays.items() if values is not None}
    with staged(path) as staging, staging.path_for(path).open("wb") as file:
        np.savez(file, header=json.dumps(header, default=as_plain), **present)
