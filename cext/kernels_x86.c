/* Kernels for x86-64: the CRC by carry-less multiplication, 16 or 32 bytes at a time.
 *
 * A CRC is the remainder of the message, as a polynomial, divided by P. So 16 bytes of message can
 * be dropped if they are multiplied by (x^d mod P) and added to the 16 bytes that lie d bits
 * further on: the remainder stays the same. That is one "fold". Folding goes on until 16 bytes
 * are left, and the tables finish. Four lanes fold at once to hide the multiplier's latency. */
#include "kernels.h"

#if (defined(__x86_64__) || defined(_M_X64)) && !defined(_M_ARM64EC)

#include <immintrin.h>
#include <stdbool.h>

#ifdef _MSC_VER
#include <intrin.h>
#else
#include <cpuid.h>
#endif

/* GCC and clang must be told which functions may use which instructions; MSVC allows them all. */
#if defined(__GNUC__) || defined(__clang__)
#define USES(features) __attribute__((target(features)))
#else
#define USES(features)
#endif
#define USES_PCLMUL USES("pclmul")
#define USES_AVX2 USES("pclmul,avx2,vpclmulqdq")

/* To fold by d bits: x^(d-32) and x^(d+32) mod P, each bit-reversed and shifted left by one. */
#define BY_16_BYTES _mm_set_epi64x(0x0CCAA009E, 0x1751997D0)
#define BY_32_BYTES _mm_set_epi64x(0x15A546366, 0x0F1DA05AA)
#define BY_64_BYTES _mm_set_epi64x(0x1C6E41596, 0x154442BD4)
#define BY_128_BYTES _mm_set_epi64x(0x14A7FE880, 0x1E88EF372)

static __m128i load_16(const uint8_t *bytes)
{
    return _mm_loadu_si128((const __m128i *)(const void *)bytes);
}

/* Prefetches the next cache line, and returns its address. */
static const uint8_t *prefetch_line(const uint8_t *line)
{
    _mm_prefetch((const char *)line + 64, _MM_HINT_T0);
    return line + 64;
}

USES_PCLMUL static __m128i fold_16(__m128i lane, __m128i by, __m128i onto)
{
    const __m128i low = _mm_clmulepi64_si128(lane, by, 0x00);
    const __m128i high = _mm_clmulepi64_si128(lane, by, 0x11);
    return _mm_xor_si128(_mm_xor_si128(low, onto), high);
}

/* Returns the CRC of one lane followed by the bytes left over from the four-lane loop. */
USES_PCLMUL static inline uint32_t finish(const wbsn_kernels *self, __m128i lane,
                                          const uint8_t *bytes, size_t length)
{
    for (; length >= 16; bytes += 16, length -= 16)
        lane = fold_16(lane, BY_16_BYTES, load_16(bytes));
    uint8_t folded[16];
    _mm_storeu_si128((__m128i *)(void *)folded, lane);
    return ~wbsn_crc_by_tables(self, wbsn_crc_by_tables(self, 0, folded, 16), bytes, length);
}

USES_PCLMUL static uint32_t crc_pclmul(const wbsn_kernels *self, const uint8_t *bytes,
                                       size_t length, const uint8_t *prefetch)
{
    if (length < 64)
        return ~wbsn_crc_by_tables(self, UINT32_MAX, bytes, length);
    __m128i a = _mm_xor_si128(load_16(bytes), _mm_set_epi64x(0, UINT32_MAX));
    __m128i b = load_16(bytes + 16), c = load_16(bytes + 32), d = load_16(bytes + 48);
    for (bytes += 64, length -= 64; length >= 64; bytes += 64, length -= 64) {
        prefetch = prefetch_line(prefetch);
        a = fold_16(a, BY_64_BYTES, load_16(bytes));
        b = fold_16(b, BY_64_BYTES, load_16(bytes + 16));
        c = fold_16(c, BY_64_BYTES, load_16(bytes + 32));
        d = fold_16(d, BY_64_BYTES, load_16(bytes + 48));
    }
    a = fold_16(fold_16(a, BY_32_BYTES, c), BY_16_BYTES, fold_16(b, BY_32_BYTES, d));
    return finish(self, a, bytes, length);
}

static void to_float_sse2(float *out, const uint8_t *counts, size_t values, float scale)
{
    const __m128 factor = _mm_set1_ps(scale);
    for (; values >= 8; out += 8, counts += 16, values -= 8) {
        /* SSE2 cannot widen with sign: put each count in a word's top half and shift it down. */
        const __m128i eight = load_16(counts);
        const __m128i low = _mm_srai_epi32(_mm_unpacklo_epi16(eight, eight), 16);
        const __m128i high = _mm_srai_epi32(_mm_unpackhi_epi16(eight, eight), 16);
        _mm_storeu_ps(out, _mm_mul_ps(_mm_cvtepi32_ps(low), factor));
        _mm_storeu_ps(out + 4, _mm_mul_ps(_mm_cvtepi32_ps(high), factor));
    }
    wbsn_to_float_portable(out, counts, values, scale);
}

USES_AVX2 static __m256i load_32(const uint8_t *bytes)
{
    return _mm256_loadu_si256((const __m256i *)(const void *)bytes);
}

USES_AVX2 static __m256i fold_32(__m256i lane, __m128i by, __m256i onto)
{
    const __m256i both = _mm256_broadcastsi128_si256(by);
    const __m256i low = _mm256_clmulepi64_epi128(lane, both, 0x00);
    const __m256i high = _mm256_clmulepi64_epi128(lane, both, 0x11);
    return _mm256_xor_si256(_mm256_xor_si256(low, onto), high);
}

USES_AVX2 static uint32_t crc_vpclmul(const wbsn_kernels *self, const uint8_t *bytes,
                                      size_t length, const uint8_t *prefetch)
{
    if (length < 128)
        return crc_pclmul(self, bytes, length, prefetch);
    __m256i a = _mm256_xor_si256(load_32(bytes), _mm256_set_epi64x(0, 0, 0, UINT32_MAX));
    __m256i b = load_32(bytes + 32), c = load_32(bytes + 64), d = load_32(bytes + 96);
    for (bytes += 128, length -= 128; length >= 128; bytes += 128, length -= 128) {
        prefetch = prefetch_line(prefetch_line(prefetch));
        a = fold_32(a, BY_128_BYTES, load_32(bytes));
        b = fold_32(b, BY_128_BYTES, load_32(bytes + 32));
        c = fold_32(c, BY_128_BYTES, load_32(bytes + 64));
        d = fold_32(d, BY_128_BYTES, load_32(bytes + 96));
    }
    a = fold_32(fold_32(a, BY_64_BYTES, c), BY_32_BYTES, fold_32(b, BY_64_BYTES, d));
    const __m128i low = _mm256_castsi256_si128(a), high = _mm256_extracti128_si256(a, 1);
    return finish(self, fold_16(low, BY_16_BYTES, high), bytes, length);
}

USES_AVX2 static void to_float_avx2(float *out, const uint8_t *counts, size_t values, float scale)
{
    const __m256 factor = _mm256_set1_ps(scale);
    for (; values >= 8; out += 8, counts += 16, values -= 8) {
        const __m256 eight = _mm256_cvtepi32_ps(_mm256_cvtepi16_epi32(load_16(counts)));
        _mm256_storeu_ps(out, _mm256_mul_ps(eight, factor));
    }
    wbsn_to_float_portable(out, counts, values, scale);
}

enum { EAX, EBX, ECX, EDX };

static uint32_t cpuid(unsigned leaf, int which)
{
#ifdef _MSC_VER
    int registers[4];
    __cpuidex(registers, (int)leaf, 0);
#else
    unsigned registers[4];
    __cpuid_count(leaf, 0, registers[EAX], registers[EBX], registers[ECX], registers[EDX]);
#endif
    return (uint32_t)registers[which];
}

static bool has_pclmul(void)
{
    return cpuid(1, ECX) >> 1 & 1;
}

USES("xsave") static bool system_saves_avx_registers(void)
{
    const bool has_xgetbv = cpuid(1, ECX) >> 27 & 1;
    return has_xgetbv && (_xgetbv(0) & 6) == 6;
}

static bool has_vpclmul_and_avx2(void)
{
    return has_pclmul() && system_saves_avx_registers() && cpuid(0, EAX) >= 7 &&
           (cpuid(7, EBX) >> 5 & 1) && (cpuid(7, ECX) >> 10 & 1);
}

const wbsn_kernel_set *wbsn_kernels_x86(unsigned nth)
{
    static const wbsn_kernel_set pclmul = {"pclmul", crc_pclmul, to_float_sse2};
    static const wbsn_kernel_set vpclmul = {"vpclmul", crc_vpclmul, to_float_avx2};
    if (nth == 0 && has_pclmul())
        return &pclmul;
    if (nth == 1 && has_vpclmul_and_avx2())
        return &vpclmul;
    return NULL;
}

#else

const wbsn_kernel_set *wbsn_kernels_x86(unsigned nth)
{
    (void)nth;
    return NULL;
}

#endif
