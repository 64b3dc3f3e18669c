/* A sensor unit: its commands, its settings and its stream of samples. */
#ifndef WBSN_SENSOR_H
#define WBSN_SENSOR_H

#include "wbsn_stream.h"

WBSN_BEGIN_C

typedef struct {
    wbsn_port common;
    /* These access the front end's registers. They are called with the lock held, so never in the
     * middle of a scan. On a concurrent unit they are called without it, and the port must keep
     * them from overlapping a scan. */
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
    uint64_t held_since_us;
} wbsn_sensor;

/* Initialises the unit and sets the front end to the EMG band. The kind, revision and chip id of
 * `hello` are filled in here. Returns false if a callback, the serial, the rate or the scale is
 * missing, if channels is not 1 to 32, if ring_samples is not 64 to 2^24, or if ring_size is less
 * than WBSN_RING_BYTES. `unit` and `ring` must not move afterwards. */
WBSN_MUST_CHECK bool wbsn_sensor_init(wbsn_sensor *unit, const wbsn_sensor_port *port,
                                      const wbsn_hello *hello, uint8_t *ring, size_t ring_size);

/* Like wbsn_sensor_init. It also returns false if a concurrent unit has no lock, the log buffer is
 * too small, or the reset reason is not a WBSN_RESET_REASON. */
WBSN_MUST_CHECK bool wbsn_sensor_init_with(wbsn_sensor *unit, const wbsn_sensor_port *port,
                                           const wbsn_hello *hello, uint8_t *ring, size_t ring_size,
                                           const wbsn_options *options);

/* INTERRUPT. Call this with every sample, whether or not a stream is running. counts is samples x
 * channels, and levels has the digital input for each sample, or is NULL. Unless the unit is
 * concurrent, an interrupt that preempts this call may call only wbsn_receive. */
void wbsn_sensor_push(wbsn_sensor *unit, const int16_t *counts, const uint8_t *levels,
                      size_t samples);

/* INTERRUPT. Gets the code that the impedance DAC must hold during the next sample. Returns false
 * if the test is off. */
bool wbsn_sensor_next_dac(const wbsn_sensor *unit, uint8_t *code);

/* INTERRUPT. Like wbsn_sensor_next_dac, for a scan that is set up ahead of time. Call it once for
 * each scan, in order, and later push every prepared scan. A stream begins with the first scan that
 * is prepared after Start. The reply to Start is delayed until all earlier scans are pushed. */
bool wbsn_sensor_prepare_scan(wbsn_sensor *unit, uint8_t *code);

/* INTERRUPT. These add to the counters of Diagnostics, if the unit has the counter's capability.
 * The functions of wbsn_rhd2132.h count chip faults themselves. */
void wbsn_sensor_count_missed_scans(wbsn_sensor *unit, uint32_t scans);
void wbsn_sensor_count_chip_faults(wbsn_sensor *unit, uint32_t scans);

/* Advances the counter over samples that passed while the ADC slept. Returns false and does nothing
 * if a stream is running. */
WBSN_MUST_CHECK bool wbsn_sensor_skip(wbsn_sensor *unit, uint32_t samples);

/* Executes the received commands for as long as `out` has WBSN_ANSWER_ROOM bytes free. Returns the
 * number of bytes of replies that it wrote to `out`. */
WBSN_MUST_CHECK size_t wbsn_sensor_answer(wbsn_sensor *unit, uint8_t *out, size_t room);

/* Writes the stream's pending frames for as long as `out` has WBSN_STREAM_ROOM bytes free, and
 * returns the number of bytes written. If no stream frame remains, it adds one log message. Do not
 * call it while the link is down, so that the samples stay in the ring. */
WBSN_MUST_CHECK size_t wbsn_sensor_stream(wbsn_sensor *unit, uint8_t *out, size_t room);

/* Internal. Returns the port's value for a bias register, and `value` for any other. */
static inline uint8_t wbsn_biased(const wbsn_bias *bias, uint8_t address, uint8_t value) {
    if (address == WBSN_RHD_REG_ADC_BIAS && bias->adc_buffer) return bias->adc_buffer;
    return address == WBSN_RHD_REG_MUX_BIAS && bias->mux ? bias->mux : value;
}

WBSN_END_C

#endif
