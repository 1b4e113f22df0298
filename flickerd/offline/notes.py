"""What an analysis says besides its records."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from flickerd.errors import with_flags


@dataclass(frozen=True)
class Note:
    """An assumption or a warning. `str` gives its sentence."""

    message: str
    # The options that it is about, each with the value that was used.
    settings: Mapping[str, object] = field(default_factory=dict, hash=False)
    is_warning: bool = False

    def __str__(self) -> str:
        return self.message

    @property
    def line(self) -> str:
        """As the command and the report word it."""
        return "Warning: " * self.is_warning + with_flags(self.message)
