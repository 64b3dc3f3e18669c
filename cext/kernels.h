/* The decoder's inner loops, with one set for each kind of processor. */
#ifndef WBSN_KERNELS_H
#define WBSN_KERNELS_H

#include <stddef.h>
#include <stdint.h>

typedef struct wbsn_kernels wbsn_kernels;

typedef struct {
    const char *name;
    /* Returns the CRC-32 (IEEE), as zlib computes it. `prefetch` points to `length` bytes that the
     * caller is about to write. A kernel may load them into the cache while it computes. */
    uint32_t (*crc32)(const wbsn_kernels *self, const uint8_t *bytes, size_t length,
                      const uint8_t *prefetch);
    /* Converts little-endian int16 at any alignment to float, and multiplies by `scale`. */
    void (*to_float)(float *out, const uint8_t *counts, size_t values, float scale);
} wbsn_kernel_set;

/* Constant after wbsn_kernels_init, so any number of decoders and threads may share one. */
struct wbsn_kernels {
    wbsn_kernel_set set;
    uint32_t table[8][256];
};

/* Returns the name of the nth set that this processor can run, slowest first, or NULL. */
const char *wbsn_kernels_name(unsigned nth);

/* Selects the nth set. wbsn_kernels_name(nth) must not be NULL. */
void wbsn_kernels_init(wbsn_kernels *self, unsigned nth);

/* Portable code, which every set uses for short inputs. The first function updates the CRC
 * register, which starts as all ones and is inverted at the end. */
uint32_t wbsn_crc_by_tables(const wbsn_kernels *self, uint32_t crc, const uint8_t *bytes,
                            size_t length);
void wbsn_to_float_portable(float *out, const uint8_t *counts, size_t values, float scale);

/* These return the nth set that this processor can run. They return NULL past the last set, and on
 * other architectures. */
const wbsn_kernel_set *wbsn_kernels_x86(unsigned nth);
const wbsn_kernel_set *wbsn_kernels_arm(unsigned nth);

static inline uint16_t load_u16(const uint8_t *bytes)
{
    return (uint16_t)(bytes[0] | bytes[1] << 8);
}

static inline uint32_t load_u32(const uint8_t *bytes)
{
    return load_u16(bytes) | (uint32_t)load_u16(bytes + 2) << 16;
}

#endif
