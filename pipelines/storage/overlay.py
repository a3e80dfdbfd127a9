"""A temporary copy-on-write overlay of a store, which never changes the original."""

import contextlib
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

from kilnledger.pipelines.storage.object_store import TEMPORARY_PREFIX, ObjectStore

_LINKED_PATTERNS = (
    "store/*.json",
    "store/projects/*/*.json",
    "store/projects/*/*/*",
    "ledger/*.json*",
    "ledger/weighings/*",
)


@contextlib.contextmanager
def open_overlay_store(store: ObjectStore) -> Iterator[ObjectStore]:
    """Yield a temporary store with a symlink to each file of `store`.

    A store writes only by renaming, which replaces the link and leaves the original unchanged.
    """
    with tempfile.TemporaryDirectory(prefix="kilnledger-") as directory:
        for path in (path for pattern in _LINKED_PATTERNS for path in store.output_directory.glob(pattern)):
            if not path.name.startswith(TEMPORARY_PREFIX):
                link = Path(directory) / path.relative_to(store.output_directory)
                link.parent.mkdir(parents=True, exist_ok=True)
                try:
                    link.symlink_to(path)
                except OSError:
                    shutil.copyfile(path, link)
        yield ObjectStore(Path(directory)).ensure_initialized()
