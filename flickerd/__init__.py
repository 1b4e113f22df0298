"""A flickermeter that says whose flicker it is.

The public names are those in `__all__`, `__version__`, and the modules `flickerd.client` and
`flickerd.records`. Everything else is internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from flickerd.errors import InputError

__all__ = ["InputError", "analyze", "inspect", "meter", "read_store", "write_report"]
__version__: str

if TYPE_CHECKING:
    from flickerd.offline.analysis import analyze
    from flickerd.offline.arrays import meter
    from flickerd.offline.describe import inspect
    from flickerd.offline.report import write_report
    from flickerd.store.reader import read_store
else:
    # Imported on first use: they take most of a second, which a subscriber or `--help` is spared.
    _MODULES = {
        "analyze": "offline.analysis",
        "inspect": "offline.describe",
        "meter": "offline.arrays",
        "read_store": "store.reader",
        "write_report": "offline.report",
    }

    def __dir__() -> list[str]:
        return list({*globals(), *__all__, "__version__"})

    def __getattr__(name: str) -> object:
        if name == "__version__":
            return import_module("importlib.metadata").version("flickerd")
        if name not in _MODULES:
            raise AttributeError(f"module 'flickerd' has no attribute {name!r}")
        return getattr(import_module(f"flickerd.{_MODULES[name]}"), name)
