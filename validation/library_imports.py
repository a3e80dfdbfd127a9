"""Shortens the import of libraries that load many modules which kilnledger never uses."""

import importlib
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from types import ModuleType
from typing import Any

_is_hiding_enabled = False


class _DeferredModule(ModuleType):
    """Stands in for a module until one of its attributes is used. `import` alone would trigger a LazyLoader."""

    def __getattr__(self, attribute: str) -> Any:
        if attribute == "__file__":  # `inspect` asks every loaded module for it.
            raise AttributeError(attribute)
        _unregister_module(self)
        return getattr(importlib.import_module(self.__name__), attribute)


def _unregister_module(module: _DeferredModule) -> None:
    if sys.modules.get(module.__name__) is module:
        del sys.modules[module.__name__]
        package, _, submodule = module.__name__.rpartition(".")
        if package:
            delattr(sys.modules[package], submodule)


@dataclass(frozen=True)
class _HidingFinder:
    names: tuple[str, ...]

    def find_spec(self, name: str, *_: object) -> None:
        if name in self.names:
            raise ModuleNotFoundError(f"No module named {name!r}", name=name)


@contextmanager
def defer_modules(*names: str) -> Iterator[None]:
    """Give the libraries imported within a stand-in for each of `names`. Later imports get the real module."""
    stand_ins = []
    for name in names:
        package, _, submodule = name.rpartition(".")
        if package:
            importlib.import_module(package)
        if name not in sys.modules:
            stand_ins.append(_DeferredModule(name))
            sys.modules[name] = stand_ins[-1]
            if package:
                setattr(sys.modules[package], submodule, stand_ins[-1])
    try:
        yield
    finally:
        for stand_in in stand_ins:
            _unregister_module(stand_in)


def enable_package_hiding() -> None:
    """Let `hide_packages` take effect. A host program may need the hidden integrations, so only our own calls this."""
    global _is_hiding_enabled
    _is_hiding_enabled = True


@contextmanager
def hide_packages(*names: str) -> Iterator[None]:
    """Make those of `names` that are not yet imported look uninstalled, so that a library skips its optional parts."""
    finder = _HidingFinder(names if _is_hiding_enabled else ())
    sys.meta_path.insert(0, finder)
    try:
        yield
    finally:
        sys.meta_path.remove(finder)
