/* What sensor units and sync units share: the port, framing, and answering commands.
 *
 * The library never waits and never sends. It is handed the bytes that arrived, and writes whole
 * frames into buffers that the firmware then sends, in order. Functions marked INTERRUPT may be
 * called from an interrupt, each from one only; all others belong to one main loop or task. */
#ifndef WBSN_LINK_H
#define WBSN_LINK_H

#include "wbsn_protocol.h"

#if defined(__GNUC__)
#define WBSN_MUST_CHECK __attribute__((warn_unused_result))
#else
#define WBSN_MUST_CHECK
#endif

#define WBSN_FRAME_SIZE(payload) (WBSN_HEADER_SIZE + (payload) + WBSN_CRC_SIZE)
/* The size of the longest reply. A buffer for replies needs at least this much room. */
#define WBSN_ANSWER_ROOM WBSN_FRAME_SIZE(WBSN_SIZE_PULSE_TIMES + 1 + 8 * WBSN_MAX_PULSE_TIMES)
#define WBSN_INBOX_SIZE 256u /* a power of two */

typedef struct {
    void *context; /* passed to every callback */
    /* Returns the microseconds since reset. It is called with the lock held. */
    uint64_t (*clock_us)(void *context);
    /* These mask and unmask the interrupts that take samples or count pulses. Calls are never
     * nested. Both are NULL if everything runs in one loop. */
    void (*lock)(void *context);
    void (*unlock)(void *context);
} wbsn_port;

typedef struct {
    wbsn_port port;
    wbsn_hello hello;
    /* This needs no lock, because the one writer owns inbox_in and the one reader inbox_out. */
    volatile uint8_t inbox[WBSN_INBOX_SIZE];
    volatile uint16_t inbox_in, inbox_out;
    bool hello_due;
    uint32_t bad_frames;
    /* The last state-changing command and its reply, kept in case the host repeats it. */
    uint32_t last_crc;
    size_t last_size;
    uint8_t last_reply[WBSN_FRAME_SIZE(WBSN_SIZE_STATUS)];
} wbsn_link;

/* INTERRUPT. Queues bytes from the host, split anywhere, and returns how many fitted. Offer the
 * rest again after the next answer call. */
size_t wbsn_receive(wbsn_link *link, const uint8_t *bytes, size_t size);

/* Call this for each new connection. It drops unread input, and makes Hello the next frame. */
void wbsn_connected(wbsn_link *link);

/* The declarations below are internal to the library. */

#define WBSN_ACCEPTED 0u
#define WBSN_COMMAND(name) WBSN_TYPE_##name, WBSN_SIZE_##name, WBSN_NEEDS_##name, WBSN_ACTS_##name

typedef struct {
    uint8_t type;
    uint8_t size;
    uint8_t capability; /* required capability, or 0 for none */
    bool acts;          /* changes state, so a repeat must not run again */
    /* Writes the reply and returns WBSN_ACCEPTED, or returns the reason for a refusal. */
    uint8_t (*run)(void *unit, const uint8_t *command, uint8_t *reply);
} wbsn_handler;

bool wbsn_link_is_possible(const wbsn_port *port, const wbsn_hello *hello);
void wbsn_link_init(wbsn_link *link, const wbsn_port *port, const wbsn_hello *hello);
size_t wbsn_link_answer(wbsn_link *link, const wbsn_handler *handlers, size_t handler_count,
                        void *unit, uint8_t *out, size_t room);
/* Completes a frame whose type, length and payload are in place. Returns its size. */
size_t wbsn_seal(uint8_t *frame);

static inline void wbsn_lock(const wbsn_link *link) {
    if (link->port.lock) link->port.lock(link->port.context);
}

static inline void wbsn_unlock(const wbsn_link *link) {
    if (link->port.unlock) link->port.unlock(link->port.context);
}

static inline bool wbsn_is_power_of_two(uint32_t n) { return n != 0 && (n & (n - 1)) == 0; }
static inline uint32_t wbsn_min(uint32_t a, uint32_t b) { return a < b ? a : b; }

/* These are declared here so that the library builds without C library headers. */
#if __STDC_HOSTED__
#include <string.h>
#else
void *memcpy(void *to, const void *from, size_t size);
void *memset(void *to, int value, size_t size);
#endif

#endif
