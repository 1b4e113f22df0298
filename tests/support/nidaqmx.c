/* A stand-in for NI's libnidaqmx.so: one PCIe card, with only the calls that reading it needs.
 *
 * Input k carries a 60 Hz sine of 6.26 V peak, or 2 V from ai2 on, as fast as it is read.
 * STAND_IN_FAULT="CODE SAMPLE FILE" fails one read there with that code, or aborts if it is 0.
 * FILE is made when it strikes, so that it does so once.
 */
#include <fcntl.h>
#include <math.h>
#include <stdarg.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

static int exists, running, count, inputs[8];
static double rate;
static uint64_t position;

#define OUT(type) va_list more; va_start(more, attribute); type *out = va_arg(more, type *); va_end(more)

/* With no room, the driver answers with the room that it needs. */
static int give(void *out, unsigned room, const void *value, size_t items, size_t item) {
    if (!room) return items;
    memcpy(out, value, items * item);
    return 0;
}

static int text(char *out, unsigned room, const char *value) {
    return give(out, room, value, strlen(value) + 1, 1);
}

int DAQmxGetExtendedErrorInfo(char *out, unsigned room) { return text(out, room, "A fault."); }
int DAQmxGetSystemInfoAttribute(int attribute, ...) { OUT(uint32_t); *out = 25; return 0; }
int DAQmxGetPhysicalChanAttribute(char *name, int attribute, ...) { OUT(int32_t); *out = 7; return 0; }
int DAQmxGetTimingAttribute(void *task, int attribute, ...) { OUT(double); *out = rate; return 0; }
int DAQmxSetBufferAttribute(void *task, int attribute, ...) { return 0; }
int DAQmxSetReadAttribute(void *task, int attribute, ...) { return 0; }
int DAQmxTaskControl(void *task, int action) { return 0; }
int DAQmxStartTask(void *task) { running = 1; position = 0; return 0; }
int DAQmxStopTask(void *task) { running = 0; return 0; }
int DAQmxClearTask(void *task) { exists = running = count = 0; return 0; }

int DAQmxCreateTask(char *name, void **task) {
    if (exists) return -200089;
    exists = 1;
    *task = &exists;
    return 0;
}

int DAQmxGetTaskAttribute(void *task, int attribute, char *out, unsigned room) {
    return text(out, room, "task");
}

int DAQmxGetDeviceAttribute(char *name, int attribute, void *out, unsigned room) {
    static const double ranges[] = {-5, 5, -10, 10};
    static const int32_t voltage = 10322;
    if (strcmp(name, "Dev1")) return -200220;
    switch (attribute) {
    case 0x0631: return text(out, room, "PCIe-6376");
    case 0x0632: *(uint32_t *)out = 0x1ABCDEF; return 0;
    case 0x231E: return text(out, room, "Dev1/ai0:7");
    case 0x2990: return give(out, room, ranges, 4, sizeof *ranges);
    case 0x2FD2: return give(out, room, &voltage, 1, sizeof voltage);
    }
    return -200197;
}

int DAQmxCreateAIVoltageChan(void *task, char *physical, char *name, int wiring, double low, double high) {
    if (wiring != 10106 || low != -10 || high != 10) return -200077;
    return sscanf(physical, "Dev1/ai%d", &inputs[count++]) == 1 ? 0 : -200170;
}

int DAQmxCfgSampClkTiming(void *task, char *source, double asked) {
    rate = 1e8 / floor(1e8 / asked);
    return 0;
}

int DAQmxGetReadAttribute(void *task, int attribute, ...) {
    OUT(void);
    if (attribute == 0x1221) *(uint64_t *)out = position;
    else if (attribute == 0x1223) *(uint32_t *)out = 4 * rate;
    else return -200197;
    return 0;
}

int DAQmxReadAnalogF64(void *task, int samples, double timeout, int by_scan, double *out, unsigned room, int *got) {
    int code;
    unsigned long at;
    char file[4096], *fault = getenv("STAND_IN_FAULT");
    *got = 0;
    if (!running) return -200473;
    if (by_scan || room < (unsigned)(samples * count)) return -200229;
    if (fault && sscanf(fault, "%d %lu %4095[^\n]", &code, &at, file) == 3 && position >= at
        && close(open(file, O_CREAT | O_EXCL, 0600)) == 0) {
        if (!code) abort();
        return code;
    }
    for (int row = 0; row < count; row++)
        for (int k = 0; k < samples; k++)
            *out++ = (inputs[row] < 2 ? 6.26 : 2) * sin(2 * M_PI * 60 * (position + k) / rate);
    position += *got = samples;
    return 0;
}
