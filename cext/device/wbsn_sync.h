/* A sync unit: its commands, the schedule of the automatic train, and the record of its pulses. The
 * firmware provides the radio, the timer and the pins. */
#ifndef WBSN_SYNC_H
#define WBSN_SYNC_H

#include "wbsn_link.h"

WBSN_BEGIN_C

typedef struct {
    wbsn_port common;
    /* Called after the host sets the role and mode, with the lock held unless the unit is
     * concurrent. It should set up the radio and pins, and schedule the next rise. It may be
     * NULL. */
    void (*configured)(void *context, const wbsn_sync_settings *settings);
} wbsn_sync_port;

typedef struct {
    wbsn_link link;
    wbsn_sync_port port;
    /* The interrupts use all of the rest, so the main loop touches it only under the lock. */
    wbsn_sync_settings settings;
    uint64_t next_rise_us;
    uint32_t sent, received;
    uint64_t *times_us;
    uint32_t times_count;
} wbsn_sync;

/* Initialises the unit as a receiver. times_us is the ring of pulse times, and times_count is a
 * power of two, or 0 to keep none. Returns false for any other count, or if the clock or the serial
 * is missing. */
WBSN_MUST_CHECK bool wbsn_sync_init(wbsn_sync *unit, const wbsn_sync_port *port,
                                    const wbsn_hello *hello, uint64_t *times_us,
                                    uint32_t times_count);

/* Like wbsn_sync_init. It also returns false for invalid options, as wbsn_sensor_init_with does. */
WBSN_MUST_CHECK bool wbsn_sync_init_with(wbsn_sync *unit, const wbsn_sync_port *port,
                                         const wbsn_hello *hello, uint64_t *times_us,
                                         uint32_t times_count, const wbsn_options *options);

/* Runs the received commands, like wbsn_sensor_answer, and then adds one log message. */
WBSN_MUST_CHECK size_t wbsn_sync_answer(wbsn_sync *unit, uint8_t *out, size_t room);

/* INTERRUPT. Gets the time of the next automatic pulse. Returns false if there is none. */
WBSN_MUST_CHECK bool wbsn_sync_next_rise(const wbsn_sync *unit, uint64_t *rise_us);

/* INTERRUPT. Reports that the timer fired. If an automatic pulse is due, this counts it and
 * returns the width to broadcast. It returns 0 otherwise, as after a change of settings. */
WBSN_MUST_CHECK uint32_t wbsn_sync_alarm(wbsn_sync *unit, uint64_t now_us);

/* INTERRUPT. Reports a rising edge at the input jack. Returns true, and counts the pulse, if it
 * must be broadcast. */
bool wbsn_sync_trigger(wbsn_sync *unit, uint64_t rise_us);

/* INTERRUPT. Counts a pulse in either mode, and returns true if it must be broadcast. The caller
 * must first check the mode and that a pulse is due, which the two functions above do under the
 * same lock. */
bool wbsn_sync_send(wbsn_sync *unit, uint64_t rise_us);

/* INTERRUPT. Reports a radio pulse. Returns true, and counts it, if the unit must output it. */
bool wbsn_sync_hear(wbsn_sync *unit);

WBSN_END_C

#endif
