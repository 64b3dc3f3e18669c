/* Kernels for 64-bit ARM: the CRC-32 instructions, which ARMv8.0 leaves optional, and NEON. */
#include "kernels.h"

#if (defined(__aarch64__) && defined(__AARCH64EL__)) || defined(_M_ARM64)

#include <arm_neon.h>
#include <stdbool.h>
#include <string.h>

/* Use the compilers' builtins, because older versions of arm_acle.h hide the standard names unless
 * the whole file is built for processors that have the instructions. */
#if defined(__clang__)
#define USES_CRC __attribute__((target("crc")))
#define crc_of_8_bytes __builtin_arm_crc32d
#define crc_of_1_byte __builtin_arm_crc32b
#elif defined(__GNUC__)
#define USES_CRC __attribute__((target("+crc")))
#define crc_of_8_bytes __builtin_aarch64_crc32x
#define crc_of_1_byte __builtin_aarch64_crc32b
#else
#include <intrin.h>
#define USES_CRC
#define crc_of_8_bytes __crc32d
#define crc_of_1_byte __crc32b
#endif

#if defined(__linux__)
#include <sys/auxv.h>
#elif defined(_WIN32)
#include <windows.h>
#endif

static bool has_crc(void)
{
#if defined(__ARM_FEATURE_CRC32) || defined(__APPLE__)
    return true;
#elif defined(__linux__)
    return (getauxval(AT_HWCAP) & HWCAP_CRC32) != 0;
#elif defined(_WIN32)
    return IsProcessorFeaturePresent(PF_ARM_V8_CRC32_INSTRUCTIONS_AVAILABLE) != 0;
#else
    return false;
#endif
}

USES_CRC static uint32_t crc_armv8(const wbsn_kernels *self, const uint8_t *bytes, size_t length,
                                   const uint8_t *prefetch)
{
    (void)self;
    (void)prefetch;
    uint32_t crc = UINT32_MAX;
    for (; length >= 8; bytes += 8, length -= 8) {
        uint64_t word;
        memcpy(&word, bytes, 8);
        crc = crc_of_8_bytes(crc, word);
    }
    for (; length > 0; bytes++, length--)
        crc = crc_of_1_byte(crc, *bytes);
    return ~crc;
}

static void to_float_neon(float *out, const uint8_t *counts, size_t values, float scale)
{
    for (; values >= 8; out += 8, counts += 16, values -= 8) {
        const int16x8_t eight = vreinterpretq_s16_u8(vld1q_u8(counts));
        vst1q_f32(out, vmulq_n_f32(vcvtq_f32_s32(vmovl_s16(vget_low_s16(eight))), scale));
        vst1q_f32(out + 4, vmulq_n_f32(vcvtq_f32_s32(vmovl_high_s16(eight)), scale));
    }
    wbsn_to_float_portable(out, counts, values, scale);
}

const wbsn_kernel_set *wbsn_kernels_arm(unsigned nth)
{
    static const wbsn_kernel_set armv8 = {"armv8", crc_armv8, to_float_neon};
    return nth == 0 && has_crc() ? &armv8 : NULL;
}

#else

const wbsn_kernel_set *wbsn_kernels_arm(unsigned nth)
{
    (void)nth;
    return NULL;
}

#endif
