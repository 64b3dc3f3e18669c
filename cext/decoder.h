/* The host's streaming decoder, which turns arbitrary chunks of bytes into samples and messages. It
 * uses no heap or global state. One decoder serves one stream, on one thread at a time. */
#ifndef WBSN_DECODER_H
#define WBSN_DECODER_H

#include "device/wbsn_protocol.h"
#include "kernels.h"

#define WBSN_DECODER_MAX_ITEMS 64

typedef struct {
    uint64_t frames, skipped_bytes;
    uint64_t bad_header, bad_version, bad_length, bad_crc, bad_data, truncated;
} wbsn_counters;

/* A run of contiguous DATA frames, or one frame of another type (then `channels` is 0). */
typedef struct {
    size_t start;     /* offset in the output values, or in `payloads` */
    size_t length;    /* samples of a run, or bytes of a payload */
    size_t first_row; /* offset in the `digital` output */
    size_t frames;
    uint32_t first_index;
    uint8_t type, channels, stream;
    bool resent;
} wbsn_item;

typedef struct {
    const wbsn_kernels *kernels;
    wbsn_counters counters;
    bool as_float;
    float scale;

    /* The items that the last call found, in stream order. */
    size_t item_count, payload_bytes;
    wbsn_item items[WBSN_DECODER_MAX_ITEMS];
    uint8_t payloads[2 * WBSN_MAX_PAYLOAD];
    /* The number of output elements written. They keep counting while `full` is set. */
    size_t values, rows;
    /* Set if the last call ran out of room for items. Read them, then call again. */
    bool full;

    /* The buffered start of an incomplete frame. */
    size_t held_start, held_bytes;
    uint8_t held[2 * WBSN_MAX_FRAME];
} wbsn_decoder;

void wbsn_decoder_init(wbsn_decoder *self, const wbsn_kernels *kernels);

/* Decodes input[start..end) and returns how far it got, which is `end` unless `full` is set.
 * `values` (int16_t, or float if `as_float`) and `digital` must each have room for
 * (held_bytes + end - start) / 2 elements, and stay the same while `full`.
 * With `last`, no more bytes are expected, so a frame that is incomplete counts as truncated. */
size_t wbsn_decode(wbsn_decoder *self, const uint8_t *input, size_t start, size_t end, bool last,
                   void *values, uint8_t *digital);

#endif
