"""A flickermeter that says whose flicker it is.

The public names are those in `__all__`, and the modules `flickerd.client` and `flickerd.records`.
Everything else is internal.
"""

from typing import TYPE_CHECKING

from flickerd.errors import InputError

__all__ = ["InputError", "meter"]

if TYPE_CHECKING:
    from flickerd.offline.arrays import meter
else:

    def __getattr__(name: str) -> object:
        # scipy takes a second to import, and a subscriber or `--help` has no use for it.
        if name != "meter":
            raise AttributeError(f"module 'flickerd' has no attribute {name!r}")
        from flickerd.offline.arrays import meter

        return meter
