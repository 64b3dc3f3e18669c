/* A sensor unit: its commands, its settings and its stream of samples. */
#ifndef WBSN_SENSOR_H
#define WBSN_SENSOR_H

#include "wbsn_stream.h"

typedef struct {
    wbsn_port common;
    /* These access the front end's registers. They are called with the lock held, so never in the
     * middle of a scan. */
    uint8_t (*read_register)(void *context, uint8_t address);
    void (*write_register)(void *context, uint8_t address, uint8_t value);
    /* Fills in the battery voltage and signal strength, where known. It may be NULL. */
    void (*health)(void *context, uint16_t *battery_mv, int8_t *rssi_dbm);
} wbsn_sensor_port;

typedef struct {
    wbsn_link link;
    wbsn_sensor_port port;
    wbsn_settings settings;
    wbsn_stream stream;
} wbsn_sensor;

/* Initialises the unit and sets the front end to the EMG band. The kind, revision and chip id of
 * `hello` are filled in here. Returns false if a callback, the serial, the rate or the scale is
 * missing, if channels is not 1 to 32, if ring_samples is not a power of two from 64 to 2^24, or if
 * ring_size is less than WBSN_RING_BYTES. `unit` and `ring` must not move afterwards. */
WBSN_MUST_CHECK bool wbsn_sensor_init(wbsn_sensor *unit, const wbsn_sensor_port *port,
                                      const wbsn_hello *hello, uint8_t *ring, size_t ring_size);

/* INTERRUPT. Call this with every sample, whether or not a stream is running. counts is samples x
 * channels, and levels has the digital input for each sample, or is NULL. Only wbsn_receive may use
 * the unit from an interrupt during this call. */
void wbsn_sensor_push(wbsn_sensor *unit, const int16_t *counts, const uint8_t *levels,
                      size_t samples);

/* INTERRUPT. Gets the code that the impedance DAC must hold during the next sample. Returns false
 * if the test is off. */
bool wbsn_sensor_next_dac(const wbsn_sensor *unit, uint8_t *code);

/* Advances the counter over samples that passed while the ADC slept. Returns false and does nothing
 * if a stream is running. */
WBSN_MUST_CHECK bool wbsn_sensor_skip(wbsn_sensor *unit, uint32_t samples);

/* Carries out the commands received, while WBSN_ANSWER_ROOM is left in `out`. Returns the size of
 * the replies written there. */
WBSN_MUST_CHECK size_t wbsn_sensor_answer(wbsn_sensor *unit, uint8_t *out, size_t room);

/* Writes the stream's frames that are due, while WBSN_STREAM_ROOM is left in `out`, and returns
 * their size. Do not call it while the link is down: the samples then wait in the ring. */
WBSN_MUST_CHECK size_t wbsn_sensor_stream(wbsn_sensor *unit, uint8_t *out, size_t room);

#endif
