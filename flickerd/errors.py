"""The errors that a command shows as one message, with no traceback.

A message names a setting as Python spells it, between backticks. A command shows it as a flag.
"""

import re

_SETTING = re.compile(
    r"`(v1|v2|i|p|q|rms|start|time_zone|rate_hz|mains_hz|lamp_v|nominal_v|base_va|thevenin"
    r"|initial_ohm|reference_ohm|connection|exports|settle_s|config|point|topics|report|limits"
    r"|since|until|out|impedance_ohm|observation|pst_log|stamps|flags|offset_min"
    r"|comtrade|last_seq|bind|jobs|scheduler)`"
)


class FlickerdError(Exception):
    """A failure whose message names the cause and the fix. Commands exit with status 1."""

    exit_status = 1

    @property
    def settings(self) -> tuple[str, ...]:
        """The settings that are at fault or would cure it, such as ("rate_hz",)."""
        return tuple(dict.fromkeys(_SETTING.findall(str(self))))


class InputError(FlickerdError, ValueError):
    """A bad option, configuration or input file. Commands exit with status 2."""

    exit_status = 2


def with_flags(message: str) -> str:
    """A message as a command words it: `rate_hz` becomes --rate-hz."""
    return _SETTING.sub(lambda found: "--" + found[1].replace("_", "-"), message)
