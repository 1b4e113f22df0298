"""NI-DAQmx's error codes, and the two kinds of failure that its gRPC server reports."""

from enum import IntEnum

import grpc


class Code(IntEnum):
    RESOURCE_IS_RESERVED = -50103
    HARDWARE_FAILED = -50152
    USB_TRANSFER_WAS_ABORTED = -50405
    DEVICE_WAS_REMOVED_OR_TASK_WAS_ABORTED = -88709
    VALUE_IS_NOT_SUPPORTED = -200077
    MINIMUM_IS_NOT_BELOW_MAXIMUM = -200082
    TASK_DOES_NOT_EXIST = -200088
    TASK_NAME_IS_TAKEN = -200089
    CHANNEL_DOES_NOT_EXIST = -200170
    PROPERTY_IS_NOT_SUPPORTED = -200197
    DEVICE_IS_UNKNOWN = -200220
    ACQUISITION_STOPPED_TO_PREVENT_AN_OVERWRITE = -200222
    ARRAY_IS_TOO_SMALL_FOR_THE_READ = -200229
    READ_BEGINS_BEFORE_THE_FIRST_SAMPLE = -200277
    READ_GOES_PAST_THE_LAST_SAMPLE = -200278
    BUFFER_OVERFLOWED = -200279
    SAMPLES_ARE_NOT_YET_AVAILABLE = -200284
    GENERATION_RAN_OUT_OF_SAMPLES = -200290
    SAMPLES_CANNOT_YET_BE_WRITTEN = -200292
    ONBOARD_MEMORY_OVERFLOWED = -200361
    CHANNEL_CANNOT_MEASURE_THIS_QUANTITY = -200431
    TASK_HAS_NO_OUTPUTS = -200459
    TASK_HAS_NO_INPUTS = -200460
    OUTPUT_BUFFER_IS_EMPTY = -200462
    TASK_IS_NOT_RUNNING_AND_AUTO_START_IS_OFF = -200473
    TASK_HAS_NO_CHANNELS = -200478
    TASK_IS_RUNNING = -200479
    CHANNEL_IS_NOT_IN_THE_TASK = -200486
    CHANNEL_IS_ALREADY_IN_THE_TASK = -200489
    PROPERTY_CANNOT_BE_SET_WHILE_THE_TASK_RUNS = -200557
    TASK_CANNOT_SPAN_DEVICES = -200558
    TASK_CANNOT_MIX_INPUTS_AND_OUTPUTS = -200559
    TASK_DID_NOT_FINISH_IN_TIME = -200560
    OUTPUT_VALUE_IS_OUT_OF_RANGE = -200561
    DEVICE_CANNOT_BE_ACCESSED = -201003

    @property
    def text(self) -> str:
        return self.name.replace("_", " ").capitalize().replace("Usb", "USB") + "."


class DriverError(Exception):
    """Travels as status UNKNOWN, with the code in the trailing metadata."""

    def __init__(self, code: Code, detail: str = "", transferred: int = 0) -> None:
        super().__init__(f"{code.text}\n{detail}".strip())
        self.code = code
        self.transferred = transferred


class ServerError(Exception):
    """Travels as a gRPC status, with no driver code."""

    def __init__(self, status: grpc.StatusCode, message: str) -> None:
        super().__init__(message)
        self.status = status
