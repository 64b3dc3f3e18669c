/* The SPI driver for the Intan RHD2132. See the RHD2000 data sheet of 8 December 2023, pages 15-23.
 *
 * The chip's reply to word n arrives during word n + 2. Each function and each scan ends with two
 * further words, so no result is left behind for the next. The last of them reads the chip id. */
#ifndef WBSN_RHD2132_H
#define WBSN_RHD2132_H

#include "wbsn_sensor.h"

WBSN_BEGIN_C

/* The command words. */
#define WBSN_RHD_CONVERT(channel) ((uint16_t)((unsigned)(channel) << 8))
#define WBSN_RHD_WRITE(address, value) ((uint16_t)(0x8000u | (unsigned)(address) << 8 | (value)))
#define WBSN_RHD_READ(address) ((uint16_t)(0xC000u | (unsigned)(address) << 8))

/* A scan is the impedance DAC's word, 32 conversions, and two words to fetch the last results. */
#define WBSN_RHD_SCAN_WORDS (WBSN_RHD_CHANNELS + 3u)

typedef struct {
    void *context;
    /* Exchanges one word in SPI mode 0, MSB first. A word must take at least 950 ns, and chip
     * select must go high for at least 154 ns after it. */
    uint16_t (*transfer)(void *context, uint16_t word);
    void (*delay_us)(void *context, uint32_t us);
} wbsn_rhd;

/* Runs the power-up sequence and calibrates the ADC. Returns false if no RHD2132 answers. */
WBSN_MUST_CHECK bool wbsn_rhd_start(const wbsn_rhd *chip);

/* Returns the data sheet's bias for conversions that are slot_ns apart. The default suits 8334 ns
 * or more. Give the result to wbsn_rhd_start_with, and to the unit in wbsn_options. */
wbsn_bias wbsn_rhd_bias(uint32_t slot_ns);
WBSN_MUST_CHECK bool wbsn_rhd_start_with(const wbsn_rhd *chip, wbsn_bias bias);

uint8_t wbsn_rhd_read(const wbsn_rhd *chip, uint8_t address);
void wbsn_rhd_write(const wbsn_rhd *chip, uint8_t address, uint8_t value);

/* INTERRUPT. Converts every channel and pushes the sample, with this level of the digital input.
 * It counts a chip fault if the chip's id is wrong. */
void wbsn_rhd_sample(const wbsn_rhd *chip, wbsn_sensor *unit, bool level);

/* Scans by DMA, in blocks of any length. The unit must be concurrent. While blocks are running,
 * register commands are sent in a spare word of a scan, so the sampling never pauses for them. Call
 * wbsn_rhd_dma_prepare and wbsn_rhd_dma_unpack from the same interrupt or task. */
typedef struct {
    const wbsn_rhd *chip;
    wbsn_sensor *unit;
    /* The rest is internal, and must start as 0. The unit's lock guards it. */
    bool running, stalled;
    uint16_t command;     /* waiting for the next block, or 0 */
    uint32_t scans_ahead; /* scans to unpack until the command's reply, or 0 */
    uint8_t value;
} wbsn_rhd_dma;

/* INTERRUPT. Fills `words` with WBSN_RHD_SCAN_WORDS command words for each of the next scans. */
void wbsn_rhd_dma_prepare(wbsn_rhd_dma *dma, uint16_t *words, size_t scans);

/* INTERRUPT. Takes the words that were received while the oldest prepared block was sent, pushes
 * its samples, and counts chip faults. `levels` has the digital input at each scan, or is NULL. */
void wbsn_rhd_dma_unpack(wbsn_rhd_dma *dma, const uint16_t *replies, const uint8_t *levels,
                         size_t scans);

/* Call this after stopping the DMA and its interrupt. It discards the blocks that were prepared but
 * not unpacked. The next call of wbsn_rhd_dma_prepare starts again. */
void wbsn_rhd_dma_stop(wbsn_rhd_dma *dma);

/* These are the port's register callbacks, with the wbsn_rhd_dma as their context. Until the first
 * block is prepared, they use the chip's `transfer`. After that they call `delay_us` to wait for a
 * block. If no block completes within 250 ms, a write is dropped and a read returns 0xFF. */
uint8_t wbsn_rhd_dma_read(void *dma, uint8_t address);
void wbsn_rhd_dma_write(void *dma, uint8_t address, uint8_t value);

WBSN_END_C

#endif
