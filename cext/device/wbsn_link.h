/* The code that sensor units and sync units share: the port, framing and command handling.
 *
 * The library does no I/O, and blocks only inside the port's callbacks. The firmware passes in the
 * received bytes. The library writes whole frames to buffers, which the firmware sends in order.
 *
 * A function marked INTERRUPT may be called from an interrupt, but always from the same one. On a
 * concurrent unit (see wbsn_options) it may instead be called from another task or core. Call all
 * other functions from one main loop or task. See porting.md in wbsn's manual. */
#ifndef WBSN_LINK_H
#define WBSN_LINK_H

#include "wbsn_protocol.h"

#if defined(__GNUC__)
#define WBSN_MUST_CHECK __attribute__((warn_unused_result))
#else
#define WBSN_MUST_CHECK
#endif

#ifdef __cplusplus
#define WBSN_BEGIN_C extern "C" {
#define WBSN_END_C }
#else
#define WBSN_BEGIN_C
#define WBSN_END_C
#endif

WBSN_BEGIN_C

#define WBSN_FRAME_SIZE(payload) (WBSN_HEADER_SIZE + (payload) + WBSN_CRC_SIZE)
/* The size of the longest reply. A buffer for replies needs at least this much room. */
#define WBSN_ANSWER_ROOM WBSN_FRAME_SIZE(WBSN_SIZE_PULSE_TIMES + 1 + 8 * WBSN_MAX_PULSE_TIMES)
#define WBSN_INBOX_SIZE 256u /* a power of two */
/* A message takes this many bytes of the log buffer. */
#define WBSN_LOG_BYTES(text_length) (WBSN_SIZE_LOG + (text_length))

typedef struct {
    void *context; /* passed to every callback */
    /* Returns the microseconds since reset. It is called with the lock held. */
    uint64_t (*clock_us)(void *context);
    /* These mask and unmask the interrupts that take samples or count pulses. On a concurrent unit
     * they must exclude every other caller, on any core. Calls are never nested. Both are NULL if
     * everything runs in one loop. */
    void (*lock)(void *context);
    void (*unlock)(void *context);
} wbsn_port;

/* The values of the RHD2132's registers 1 and 2. A value of 0 selects the default. */
typedef struct {
    uint8_t adc_buffer, mux;
} wbsn_bias;

/* Optional settings for wbsn_sensor_init_with and wbsn_sync_init_with. Zero the whole structure
 * first, because 0 is each member's default and later versions may add members. */
typedef struct {
    /* Set this for an RTOS, two cores or DMA. The INTERRUPT functions then take the lock
     * themselves, and every callback except clock_us runs without the lock and may block. */
    bool concurrent;
    /* These are reported by a unit with WBSN_CAPABILITY_DIAGNOSTICS. */
    uint8_t reset_reason;
    uint32_t reset_detail;
    /* Holds log messages until they are sent, and gives the unit WBSN_CAPABILITY_LOG. Its size must
     * be at least WBSN_LOG_BYTES(WBSN_MAX_LOG_TEXT). */
    uint8_t *log;
    size_t log_size;
    wbsn_bias bias; /* for a sensor unit; see wbsn_rhd_bias */
} wbsn_options;

typedef struct {
    wbsn_port port;
    wbsn_hello hello;
    wbsn_options options;
    /* On one core this needs no lock, because the writer owns inbox_in and the reader inbox_out. */
    volatile uint8_t inbox[WBSN_INBOX_SIZE];
    volatile uint16_t inbox_in, inbox_out;
    bool hello_due;
    uint32_t bad_frames;
    /* The last state-changing command and its reply, kept in case the host repeats it. */
    uint32_t last_crc;
    size_t last_size;
    uint8_t last_reply[WBSN_FRAME_SIZE(WBSN_SIZE_STATUS)];
    bool reply_held; /* last_reply has not been sent, because its command has yet to take effect */
    bool logging, reboot_due;
    /* The lock guards the rest. */
    uint32_t missed_scans, chip_faults;
    uint32_t log_number;
    size_t log_start, log_used;
} wbsn_link;

/* INTERRUPT. Queues bytes from the host, split anywhere, and returns how many it accepted.
 * Pass the rest again after the next call of wbsn_sensor_answer or wbsn_sync_answer. */
size_t wbsn_receive(wbsn_link *link, const uint8_t *bytes, size_t size);

/* Call this for each new connection. It drops unread input, and makes Hello the next frame. */
void wbsn_connected(wbsn_link *link);

/* Adds a message to the log, with a WBSN_LOG_LEVEL. The text is truncated to WBSN_MAX_LOG_TEXT
 * bytes, and any line ending is removed. Returns false if the message was dropped because the
 * buffer is full. This function takes the lock, so do not call it with the lock held. On a
 * concurrent unit, any task or interrupt may call it. Otherwise, only the main loop may. */
bool wbsn_log_text(wbsn_link *link, uint8_t level, const char *text);

/* Returns true once a unit with WBSN_CAPABILITY_REBOOT has accepted Reboot. The library then writes
 * no more frames. Finish sending those that it wrote, and reset the processor. */
WBSN_MUST_CHECK bool wbsn_reboot_is_due(const wbsn_link *link);

/* The declarations below are internal to the library. */

#define WBSN_ACCEPTED 0u
#define WBSN_COMMAND(name) WBSN_TYPE_##name, WBSN_SIZE_##name, WBSN_NEEDS_##name, WBSN_ACTS_##name

typedef struct {
    uint8_t type;
    uint8_t size;
    uint16_t capability; /* required capability, or 0 for none */
    bool acts;           /* changes state, so a repeat must not run again */
    /* Writes the reply and returns WBSN_ACCEPTED, or returns the reason for a refusal. */
    uint8_t (*run)(void *unit, const uint8_t *command, uint8_t *reply);
} wbsn_handler;

bool wbsn_link_is_possible(const wbsn_port *port, const wbsn_hello *hello,
                           const wbsn_options *options);
void wbsn_link_init(wbsn_link *link, const wbsn_port *port, const wbsn_hello *hello,
                    const wbsn_options *options);
size_t wbsn_link_answer(wbsn_link *link, const wbsn_handler *handlers, size_t handler_count,
                        void *unit, uint8_t *out, size_t room);
/* Writes the oldest log message if it may be sent and fits, and returns the frame's size. */
size_t wbsn_link_log(wbsn_link *link, uint8_t *out, size_t room);
/* Completes a frame whose type, length and payload are in place. Returns its size. */
size_t wbsn_seal(uint8_t *frame);

static inline void wbsn_lock(const wbsn_link *link) {
    if (link->port.lock) link->port.lock(link->port.context);
}

static inline void wbsn_unlock(const wbsn_link *link) {
    if (link->port.unlock) link->port.unlock(link->port.context);
}

/* The INTERRUPT functions use this pair. Unless the unit is concurrent, they cannot be interrupted
 * by the main loop, and may be called with the lock already held. */
static inline void wbsn_lock_if_concurrent(const wbsn_link *link) {
    if (link->options.concurrent) link->port.lock(link->port.context);
}

static inline void wbsn_unlock_if_concurrent(const wbsn_link *link) {
    if (link->options.concurrent) link->port.unlock(link->port.context);
}

/* Returns whether a frame other than a reply may be sent now. */
static inline bool wbsn_link_is_clear(const wbsn_link *link) {
    return !link->hello_due && !link->reply_held && !link->reboot_due;
}

static inline bool wbsn_is_power_of_two(uint32_t n) { return n != 0 && (n & (n - 1)) == 0; }
static inline uint32_t wbsn_min(uint32_t a, uint32_t b) { return a < b ? a : b; }

WBSN_END_C

/* These are declared here so that the library builds without C library headers. The parentheses
 * keep a C library's macros of the same names from expanding. */
#if __STDC_HOSTED__
#include <string.h>
#elif !defined(__cplusplus)
void *(memcpy)(void *to, const void *from, size_t size);
void *(memset)(void *to, int value, size_t size);
#endif

#endif
