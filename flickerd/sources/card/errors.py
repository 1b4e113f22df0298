"""What can go wrong with a card, each as a message that names the cause and the fix."""

from typing import Any

from flickerd.config.schema import Card
from flickerd.errors import FlickerdError

TIMEOUT = -200284
UNKNOWN_DEVICE = -200220
UNKNOWN_CHANNEL = -200170
BAD_SETTING = -200077
NAME_TAKEN = -200089
ABSENT = -201003
_TOO_FAST = (-200081, -200332)

_UNREAD = "because samples were not read for too long. Look for a stalled computer or network"
_OUT_OF_REACH = "the chassis cannot be reached over the network. Check its power, cable and address"
_FAULTS = {
    -200279: f"the driver's buffer overflowed, {_UNREAD}, or raise buffer_s",
    -200222: f"the driver's buffer filled and the task stopped, {_UNREAD}, or raise buffer_s",
    -200361: "the card's own memory overflowed, because the bus was too slow or the driver's "
    "buffer was full. Give a USB card a port of its own, with no hub; look for a stalled computer "
    "or network; or lower oversample",
    TIMEOUT: "the read timed out with no samples. Check the card's power and cable",
    -88709: "the card was unplugged or lost power, or another program aborted its task. "
    "Check its power and cable",
    -50405: "a transfer from the card was aborted, as a USB transfer is when power fails. If this "
    "goes on, unplug the card and plug it in again, and turn off USB power saving",
    -50152: "the driver reports a hardware failure. Users of PCIe cards on Linux have seen it "
    "together with IOMMU page faults, and we know no cure. Look for those in dmesg, and ask NI",
    ABSENT: "the card is absent. Check that it is plugged in and switched on",
    -50103: "the card is reserved by another task. Close the program that uses it, or NI's test "
    "panels; if there is none, restart the device server",
    -200088: "the driver no longer knows our task, as after a restart of the driver or its server. "
    "If this goes on, look for another program that resets the card",
    NAME_TAKEN: "the driver holds many of our tasks that it failed to clear. "
    "Restart the device server",
    -201388: "the chassis is not reserved for this computer. Reserve it with NI's tools",
    -201420: "the chassis is reserved by another computer. Release it there",
    -201390: _OUT_OF_REACH,
    -201252: _OUT_OF_REACH,
    UNKNOWN_DEVICE: "the driver knows no device of this name. Plug the card in, or set device to "
    "the name that NI MAX or nilsdev shows",
    UNKNOWN_CHANNEL: "the card has no such channel. Correct the channel names; a USB-6356 has "
    "inputs ai0 to ai7 and outputs ao0 and ao1",
    BAD_SETTING: "the card refused the range, the rate or differential inputs. "
    "Check range_v, sample_rate_hz and oversample against the card's specifications",
    **dict.fromkeys(
        _TOO_FAST, "the card cannot sample so fast. Lower oversample or sample_rate_hz"
    ),
}


class CardError(FlickerdError):
    """`code` is the driver's, if it gave one. `permanent` means that retrying cannot help."""

    def __init__(self, message: str, code: int | None = None, permanent: bool = False) -> None:
        super().__init__(message)
        self.code = code
        self.permanent = permanent
        # An unknown device may be a misspelt name, or a card that is yet to be plugged in.
        self.exit_status = 2 if permanent or code == UNKNOWN_DEVICE else 1


def card_label(card: Card) -> str:
    return f"{card.device} at {card.server}" if card.server else card.device


def explain(error: Exception, card: Card, rpc_failure: Any = None) -> CardError:
    """Any exception from nidaqmx. `rpc_failure` is gRPC's own error, which says more."""
    from nidaqmx import errors

    label = card_label(card)
    if isinstance(error, errors.DaqNotFoundError | errors.DaqNotSupportedError):
        return CardError(
            f"{label}: the NI-DAQmx driver is not installed on this machine. Install it, or set "
            'server = "HOST:31763" under [[card]] to use an NI gRPC Device Server or hwsim.',
            permanent=True,
        )
    if isinstance(error, errors.DaqError):
        code = error.error_code
        said = _one_line(str(error).partition("\n\nStatus Code")[0]).rstrip(".")
        fault = _FAULTS.get(code, "the driver failed. Look up its code at ni.com")
        permanent = code in (UNKNOWN_CHANNEL, BAD_SETTING, *_TOO_FAST)
        detail = f": {said}" if permanent or code not in _FAULTS else ""
        return CardError(f"{label}: {fault} (NI-DAQmx {code}{detail}).", code, permanent)
    if isinstance(error, errors.RpcError):
        detail = rpc_failure.details() if rpc_failure else error.description
        return CardError(f"{label}: {_link_fault(error.rpc_code.name, detail or '', card)}.")
    return CardError(
        f"{label}: the driver failed ({type(error).__name__}: {_one_line(str(error))}). "
        "If this goes on, repair the NI-DAQmx installation."
    )


def _link_fault(status: str, detail: str, card: Card) -> str:
    if status == "DEADLINE_EXCEEDED":
        return (
            "the device server did not answer in time. Check the network, that a firewall lets "
            "its port through, and that its computer is awake; or restart the server"
        )
    if status == "NOT_FOUND":
        return (
            f"the device server runs, but cannot load NI-DAQmx ({_one_line(detail).rstrip('.')}). "
            "Install or upgrade NI-DAQmx on its computer, and then restart it"
        )
    if status == "UNIMPLEMENTED":
        return (
            "what answers is not an NI gRPC Device Server, or is too old a one. "
            "Check the port, or upgrade the server"
        )
    if status == "FAILED_PRECONDITION":
        return (
            "the device server no longer has our task: it was restarted, or another client "
            "cleared the task. If this goes on, see that it runs with nobody logged on"
        )
    reason = _one_line(detail.rpartition("last error: ")[2])
    if status not in ("UNAVAILABLE", "CANCELLED"):
        return f"the device server failed ({status}: {reason}). If this goes on, restart it"
    if "refused" in reason.lower():
        return (
            "cannot reach the device server: the connection was refused. Start the NI gRPC "
            "Device Server (or hwsim serve), or correct server under [[card]]. As shipped it "
            'listens only on "[::1]"; for any other address, edit its server_config.json'
        )
    security = "that the tls files and server_name match it" if card.tls else "whether it needs tls"
    return (
        f"cannot reach the device server ({reason}). "
        f"Check that it is running, the address and firewall, and {security}"
    )


def _one_line(text: str) -> str:
    return " ".join(text.split())[:300]
