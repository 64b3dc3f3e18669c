#include "kernels.h"

#define POLYNOMIAL 0xEDB88320u /* IEEE 802.3, bit-reversed */

/* Slicing-by-8: table[n][b] is the CRC of the byte b followed by n zero bytes. */
uint32_t wbsn_crc_by_tables(const wbsn_kernels *self, uint32_t crc, const uint8_t *bytes,
                            size_t length)
{
    const uint32_t(*table)[256] = self->table;
    for (; length >= 8; bytes += 8, length -= 8) {
        crc ^= load_u32(bytes);
        crc = table[7][crc & 0xFF] ^ table[6][crc >> 8 & 0xFF] ^ table[5][crc >> 16 & 0xFF] ^
              table[4][crc >> 24] ^ table[3][bytes[4]] ^ table[2][bytes[5]] ^ table[1][bytes[6]] ^
              table[0][bytes[7]];
    }
    for (; length > 0; bytes++, length--)
        crc = table[0][(crc ^ *bytes) & 0xFF] ^ crc >> 8;
    return crc;
}

static uint32_t crc_portable(const wbsn_kernels *self, const uint8_t *bytes, size_t length,
                             const uint8_t *prefetch)
{
    (void)prefetch;
    return ~wbsn_crc_by_tables(self, UINT32_MAX, bytes, length);
}

void wbsn_to_float_portable(float *out, const uint8_t *counts, size_t values, float scale)
{
    for (size_t i = 0; i < values; i++)
        out[i] = (float)(int16_t)load_u16(counts + 2 * i) * scale;
}

static const wbsn_kernel_set *find_set(unsigned nth)
{
    static const wbsn_kernel_set portable = {"portable", crc_portable, wbsn_to_float_portable};
    if (nth == 0)
        return &portable;
    const wbsn_kernel_set *x86 = wbsn_kernels_x86(nth - 1);
    return x86 ? x86 : wbsn_kernels_arm(nth - 1);
}

const char *wbsn_kernels_name(unsigned nth)
{
    const wbsn_kernel_set *set = find_set(nth);
    return set ? set->name : NULL;
}

void wbsn_kernels_init(wbsn_kernels *self, unsigned nth)
{
    self->set = *find_set(nth);
    for (uint32_t byte = 0; byte < 256; byte++) {
        uint32_t crc = byte;
        for (int zeros = 0; zeros < 8; zeros++) {
            for (int bit = 0; bit < 8; bit++)
                crc = crc >> 1 ^ (crc & 1 ? POLYNOMIAL : 0);
            self->table[zeros][byte] = crc;
        }
    }
}
