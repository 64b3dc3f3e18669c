#include "decoder.h"

#include <string.h>

/* Offsets of the fields in a DATA payload. */
enum { AT_COUNT = 4, AT_CHANNELS = 5, AT_FLAGS = 6, AT_STREAM = 7 };

typedef struct {
    void *values;
    uint8_t *digital;
} outputs;

/* The result of examining the start of the input. At most one field is nonzero. Both are 0 when a
 * frame is complete but the item table has no room for it. */
typedef struct {
    size_t used;   /* bytes decoded or skipped */
    size_t needed; /* total bytes required before decoding can continue */
} scan_result;

static void *next_value(const wbsn_decoder *self, outputs out)
{
    return (uint8_t *)out.values + self->values * (self->as_float ? 4 : 2);
}

static uint16_t header_check(const wbsn_kernels *kernels, const uint8_t *header)
{
    return (uint16_t)~wbsn_crc_by_tables(kernels, UINT32_MAX, header, WBSN_AT_CHECK);
}

static bool host_is_little_endian(void)
{
    const uint16_t one = 1;
    return *(const uint8_t *)&one == 1;
}

static void copy_counts(int16_t *out, const uint8_t *counts, size_t values)
{
    if (host_is_little_endian())
        memcpy(out, counts, 2 * values);
    else
        for (size_t i = 0; i < values; i++)
            out[i] = (int16_t)load_u16(counts + 2 * i);
}

static void unpack_bits(uint8_t *out, const uint8_t *bits, size_t count)
{
    static const uint8_t nibbles[16][4] = {
        {0, 0, 0, 0}, {1, 0, 0, 0}, {0, 1, 0, 0}, {1, 1, 0, 0}, {0, 0, 1, 0}, {1, 0, 1, 0},
        {0, 1, 1, 0}, {1, 1, 1, 0}, {0, 0, 0, 1}, {1, 0, 0, 1}, {0, 1, 0, 1}, {1, 1, 0, 1},
        {0, 0, 1, 1}, {1, 0, 1, 1}, {0, 1, 1, 1}, {1, 1, 1, 1},
    };
    size_t i = 0;
    for (; i + 8 <= count; i += 8) {
        memcpy(out + i, nibbles[bits[i / 8] & 15], 4);
        memcpy(out + i + 4, nibbles[bits[i / 8] >> 4], 4);
    }
    for (; i < count; i++)
        out[i] = bits[i / 8] >> i % 8 & 1;
}

static wbsn_item *add_item(wbsn_decoder *self, wbsn_item item)
{
    if (self->item_count == WBSN_DECODER_MAX_ITEMS)
        return NULL;
    self->items[self->item_count] = item;
    return &self->items[self->item_count++];
}

/* Returns the run that a DATA frame continues, or a new run, or NULL if the item table is full. */
static wbsn_item *find_or_add_run(wbsn_decoder *self, const uint8_t *payload)
{
    const uint32_t first_index = load_u32(payload);
    const uint8_t channels = payload[AT_CHANNELS], stream = payload[AT_STREAM];
    const bool resent = (payload[AT_FLAGS] & WBSN_DATA_FLAG_RESENT) != 0;
    if (self->item_count > 0) {
        wbsn_item *run = &self->items[self->item_count - 1];
        if (run->channels == channels && run->stream == stream && run->resent == resent &&
            (uint32_t)(run->first_index + run->length) == first_index)
            return run;
    }
    return add_item(self, (wbsn_item){.type = WBSN_TYPE_DATA,
                                      .start = self->values,
                                      .first_row = self->rows,
                                      .first_index = first_index,
                                      .channels = channels,
                                      .stream = stream,
                                      .resent = resent});
}

static bool data_is_well_formed(const uint8_t *payload, size_t length)
{
    if (length < WBSN_SIZE_DATA)
        return false;
    const size_t count = payload[AT_COUNT], channels = payload[AT_CHANNELS];
    return count >= 1 && count <= WBSN_MAX_SAMPLES_PER_FRAME && channels >= 1 &&
           length >= WBSN_SIZE_DATA + 2 * count * channels + (count + 7) / 8;
}

static bool decode_data(wbsn_decoder *self, const uint8_t *payload, size_t length, outputs out)
{
    if (!data_is_well_formed(payload, length)) {
        self->counters.bad_data++;
        return true;
    }
    wbsn_item *run = find_or_add_run(self, payload);
    if (run == NULL)
        return false;

    const uint8_t *counts = payload + WBSN_SIZE_DATA;
    const size_t count = payload[AT_COUNT], values = count * run->channels;
    if (self->as_float)
        self->kernels->set.to_float(next_value(self, out), counts, values, self->scale);
    else
        copy_counts(next_value(self, out), counts, values);
    unpack_bits(out.digital + self->rows, counts + 2 * values, count);
    self->values += values;
    self->rows += count;
    run->length += count;
    run->frames++;
    return true;
}

static bool store_message(wbsn_decoder *self, uint8_t type, const uint8_t *payload, size_t length)
{
    const size_t start = self->payload_bytes;
    if (length > sizeof self->payloads - start ||
        !add_item(self, (wbsn_item){.type = type, .start = start, .length = length, .frames = 1}))
        return false;
    memcpy(self->payloads + start, payload, length);
    self->payload_bytes += length;
    return true;
}

/* Skips to the next byte that could begin a frame. A damaged frame's length is not trusted: if it
 * has lost a byte, the next frame starts inside it. */
static scan_result skip(wbsn_decoder *self, const uint8_t *bytes, size_t length, uint64_t *cause)
{
    const uint8_t *next = memchr(bytes + 1, WBSN_MAGIC_0, length - 1);
    const size_t used = next ? (size_t)(next - bytes) : length;
    self->counters.skipped_bytes += used;
    if (cause)
        ++*cause;
    return (scan_result){.used = used};
}

/* Decodes or skips whatever is at the start of `bytes`. `length` must be at least 1. */
static scan_result scan_frame(wbsn_decoder *self, const uint8_t *bytes, size_t length, outputs out)
{
    const wbsn_kernels *kernels = self->kernels;
    wbsn_counters *counters = &self->counters;
    if (bytes[0] != WBSN_MAGIC_0 || (length > 1 && bytes[1] != WBSN_MAGIC_1))
        return skip(self, bytes, length, NULL);
    if (length < WBSN_HEADER_SIZE)
        return (scan_result){.needed = WBSN_HEADER_SIZE};
    if (header_check(kernels, bytes) != load_u16(bytes + WBSN_AT_CHECK))
        return skip(self, bytes, length, &counters->bad_header);
    if (bytes[WBSN_AT_VERSION] != WBSN_VERSION)
        return skip(self, bytes, length, &counters->bad_version);

    const size_t payload_bytes = load_u16(bytes + WBSN_AT_LENGTH);
    const size_t checked = WBSN_HEADER_SIZE + payload_bytes, size = checked + WBSN_CRC_SIZE;
    if (payload_bytes > WBSN_MAX_PAYLOAD)
        return skip(self, bytes, length, &counters->bad_length);
    if (length < size)
        return (scan_result){.needed = size};
    if (kernels->set.crc32(kernels, bytes, checked, next_value(self, out)) != load_u32(bytes + checked))
        return skip(self, bytes, length, &counters->bad_crc);

    const uint8_t type = bytes[WBSN_AT_TYPE], *payload = bytes + WBSN_HEADER_SIZE;
    self->full = !(type == WBSN_TYPE_DATA ? decode_data(self, payload, payload_bytes, out)
                                          : store_message(self, type, payload, payload_bytes));
    if (self->full)
        return (scan_result){.used = 0};
    counters->frames++;
    return (scan_result){.used = size};
}

static void buffer_partial_frame(wbsn_decoder *self, const uint8_t *bytes, size_t length)
{
    /* With room for two frames, this moves at most one frame for each frame's worth consumed. */
    if (self->held_start + self->held_bytes + length > sizeof self->held) {
        memmove(self->held, self->held + self->held_start, self->held_bytes);
        self->held_start = 0;
    }
    memcpy(self->held + self->held_start + self->held_bytes, bytes, length);
    self->held_bytes += length;
}

void wbsn_decoder_init(wbsn_decoder *self, const wbsn_kernels *kernels)
{
    memset(self, 0, sizeof *self);
    self->kernels = kernels;
}

size_t wbsn_decode(wbsn_decoder *self, const uint8_t *input, size_t start, size_t end, bool last,
                   void *values, uint8_t *digital)
{
    const outputs out = {values, digital};
    if (!self->full)
        self->values = self->rows = 0;
    self->item_count = self->payload_bytes = 0;
    self->full = false;

    /* Frames are decoded in place. Only a frame that spans two inputs is copied. */
    while (!self->full && (self->held_bytes > 0 || start < end)) {
        const size_t left = end - start;
        if (self->held_bytes == 0) {
            const scan_result done = scan_frame(self, input + start, left, out);
            if (done.needed)
                buffer_partial_frame(self, input + start, left);
            start += done.needed ? left : done.used;
            continue;
        }
        const uint8_t *held = self->held + self->held_start;
        scan_result done = scan_frame(self, held, self->held_bytes, out);
        if (done.needed && left > 0) {
            const size_t missing = done.needed - self->held_bytes;
            const size_t taken = missing < left ? missing : left;
            buffer_partial_frame(self, input + start, taken);
            start += taken;
        } else if (done.needed) {
            if (!last)
                break;
            /* A lone first byte of the magic is not yet the start of a frame. */
            uint64_t *cause = self->held_bytes > 1 ? &self->counters.truncated : NULL;
            done = skip(self, held, self->held_bytes, cause);
        }
        self->held_start += done.used;
        self->held_bytes -= done.used;
    }
    return start;
}
