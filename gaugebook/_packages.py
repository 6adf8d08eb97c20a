"""Load Gaugebook's four inner packages from its own folder, whatever else is on `sys.path`.

Their names are ones that users give their own scripts, and a script's folder comes first on the path. Once a package
is in `sys.modules`, Python finds its modules through the package, and no longer searches the path for it.
"""

import re
import sys
from importlib.machinery import ModuleSpec, PathFinder
from importlib.util import module_from_spec
from pathlib import Path
from types import ModuleType

_PACKAGES = ("ledger", "ingest", "reconcile", "api")
_ROOT = Path(__file__).parents[1]


def load_own_packages() -> None:
    """Put the inner packages in `sys.modules`, leaving `sys.path` as it is.

    Raises ImportError, and loads none, if another module has already been imported under one of their names.
    """
    specs = [_own_spec(name) for name in _PACKAGES]
    for spec in specs:
        loaded = sys.modules.get(spec.name)
        if loaded is not None and not _same_file(getattr(loaded, "__file__", None), spec.origin):
            raise _name_clash(spec.name, _location_of(loaded))
    for spec in specs:
        if spec.name not in sys.modules and spec.loader:
            package = sys.modules[spec.name] = module_from_spec(spec)
            spec.loader.exec_module(package)
            _explain_hidden_module(package)


def _own_spec(name: str) -> ModuleSpec:
    """Return how to load the package of that name that lies beside `gaugebook`."""
    spec = PathFinder.find_spec(name, [str(_ROOT)])
    if spec is None or spec.origin is None:
        raise ImportError(f"Gaugebook's package {name!r} is missing from {_ROOT}. Install Gaugebook again.")
    return spec


def _same_file(first: str | None, second: str | None) -> bool:
    return first is not None and second is not None and Path(first).resolve() == Path(second).resolve()


def _location_of(module: ModuleType) -> str:
    """Return a module's file, or its folder if it is a package with no __init__.py."""
    return str(getattr(module, "__file__", None) or next(iter(getattr(module, "__path__", ())), module))


def _name_clash(name: str, location: str) -> ImportError:
    return ImportError(
        f"{location} is in Gaugebook's way: it is imported as {name!r}, and so is one of Gaugebook's own packages. "
        f"One program cannot import both. Rename yours, say to my_{name}.",
        name=name,
        path=location,
    )


def _explain_hidden_module(package: ModuleType) -> None:
    """If the package hides a user's module, make a later use of that module fail with an error that names its file.

    After `import gaugebook`, the user's `import ledger` yields Gaugebook's package, which lacks what they ask of it.
    """
    hidden = PathFinder.find_spec(package.__name__)
    if hidden is None or hidden.origin is None or _same_file(hidden.origin, package.__file__):
        return
    file = hidden.origin

    def missing_attribute(name: str) -> object:
        # Python and other tools probe modules for submodules and special names, and expect AttributeError.
        is_probe = name.startswith("_") or PathFinder.find_spec(name, package.__path__)
        if not is_probe and _mentions(file, name):
            raise _name_clash(package.__name__, file)
        raise AttributeError(f"module {package.__name__!r} has no attribute {name!r}")

    vars(package)["__getattr__"] = missing_attribute


def _mentions(file: str, name: str) -> bool:
    """Return whether the name occurs as a word in the file. The file is read, and never run."""
    try:
        return name in re.findall(r"\w+", Path(file).read_text("utf-8", "replace"))
    except OSError:
        return False
