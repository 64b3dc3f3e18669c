/* The Intan RHD2132 on SPI, after the RHD2000 data sheet of 8 December 2023, pages 15-23.
 *
 * The chip's reply to word n arrives during word n + 2. Every function here clocks out the two
 * further words itself, so none leaves a reply behind for the next. */
#ifndef WBSN_RHD2132_H
#define WBSN_RHD2132_H

#include "wbsn_sensor.h"

/* A scan is the impedance DAC's word, 32 conversions, and two words to fetch the last results. */
#define WBSN_RHD_SCAN_WORDS (WBSN_RHD_CHANNELS + 3u)

typedef struct {
    void *context;
    /* Exchanges one word: mode 0, MSB first, at least 950 ns a word, CS high for 154 ns after it.
     */
    uint16_t (*transfer)(void *context, uint16_t word);
    void (*delay_us)(void *context, uint32_t us);
} wbsn_rhd;

/* Runs the power-up sequence and calibrates the ADC. Returns false if no RHD2132 answers. */
WBSN_MUST_CHECK bool wbsn_rhd_start(const wbsn_rhd *chip);

uint8_t wbsn_rhd_read(const wbsn_rhd *chip, uint8_t address);
void wbsn_rhd_write(const wbsn_rhd *chip, uint8_t address, uint8_t value);

/* INTERRUPT. Converts every channel and pushes the sample, with this level of the digital input. */
void wbsn_rhd_sample(const wbsn_rhd *chip, wbsn_sensor *unit, bool level);

#endif
