/* Connects a firmware to the simulated bench. See docs/firmware-bench.md.
 *
 * The shim replaces the SPI bus, the sync input, the sampling timer and the link to the host.
 * All four run on the bench's time, so a result does not depend on how fast the firmware runs. It
 * needs nothing from the device library. Call it from one thread, and never from an interrupt. */
#ifndef WBSN_SHIM_H
#define WBSN_SHIM_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

/* The timing of the real board. The firmware makes one scan for each period of the timer. */
typedef struct {
    uint32_t timer_hz;     /* the nominal clock of the sampling timer */
    uint32_t timer_period; /* in cycles of that clock */
    uint32_t word_ns;      /* from the start of one SPI word to the start of the next */
} wbsn_shim_timing;

/* The bench's information about this boot. */
typedef struct {
    uint32_t random;       /* differs after each reset, for the boot id */
    uint32_t reset_reason; /* the protocol's code: power-on, fault or software */
} wbsn_shim_boot;

/* Connects to the bench. Call this first. The program ends if the bench did not start it. */
wbsn_shim_boot wbsn_shim_start(wbsn_shim_timing timing);

/* Call this wherever the firmware would sleep. It returns true when the timer's period has elapsed,
 * and the firmware must then scan before it calls this again. */
bool wbsn_shim_wait(void);

/* Exchanges one word with the RHD2132. The result is the chip's reply to the word before last. */
uint16_t wbsn_shim_spi(uint16_t word);
/* Reads the sync input. Within a scan, that happens after the words that were sent so far. */
bool wbsn_shim_sync_input(void);

/* Returns the time since reset. Code takes no time, but polling this clock advances it. */
uint64_t wbsn_shim_clock_us(void);
void wbsn_shim_delay_us(uint32_t us);

/* These do not block. They return the number of bytes that were read or written. */
size_t wbsn_shim_read(uint8_t *bytes, size_t size);
size_t wbsn_shim_write(const uint8_t *bytes, size_t size);
/* A firmware with a TCP link needs these. The second is true once for each connection. Between two
 * connections, the link is down for at least one call of wbsn_shim_wait. */
bool wbsn_shim_link_is_up(void);
bool wbsn_shim_link_is_new(void);

uint16_t wbsn_shim_battery_mv(void);
int8_t wbsn_shim_rssi_dbm(void);

/* Sends what was written, and makes the bench restart the firmware. It does not return. */
void wbsn_shim_reset(void);

/* The shim's connection to the bench, which wbsn_shim_posix.c or wbsn_shim_semihosting.c provides.
 * Both block until at least one byte has moved, and return 0 if the connection is closed. */
size_t wbsn_shim_io_read(void *bytes, size_t size);
size_t wbsn_shim_io_write(const void *bytes, size_t size);
/* Prints the message and ends the program. */
void wbsn_shim_io_exit(const char *message);

#ifdef __cplusplus
}
#endif

#endif
