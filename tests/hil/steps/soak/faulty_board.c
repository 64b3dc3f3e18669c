/* A sensor unit on loopback, with one bug. Usage: faulty_board PORT full|plain BUG AMOUNT
 *
 * It calls only the library's public functions. The bugs sit under the library, in the SPI transfer
 * and the timer, and above it, in the frames that it writes. A plain unit has no diagnostics. */
#define _DEFAULT_SOURCE
#include <arpa/inet.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <signal.h>
#include <stdlib.h>
#include <time.h>
#include <unistd.h>

#include "firmware/soft_rhd2132.h"
#include "wbsn_rhd2132.h"

#define RATE_HZ 2048u
#define ROW_BYTES 64u
#define RING_SAMPLES 4096u
#define READ_CHIP_ID 0xFF00u
#define STALL_US 300000u
#define QUEUED_WRITES 4096u

static const char *bug;
static double amount;
static bool plain, replaying, has_reset;
static soft_rhd silicon;
static wbsn_sensor unit;
static uint64_t boot_us, now_us, taken, streaming_since_us;
static unsigned word_of_scan;

static bool has(const char *name) { return strcmp(bug, name) == 0; }

/* Bugs are timed from the first frame of samples, because the host may be slow to start. */
static double streamed_s(void) { return streaming_since_us ? (now_us - streaming_since_us) / 1e6 : 0; }
static bool after(const char *name) { return has(name) && streamed_s() >= amount; }
static bool each_nth(const char *name, uint64_t n) { return has(name) && (n + 1) % (uint64_t)amount == 0; }

static bool periodically(const char *name) {
    static unsigned times;
    if (!has(name) || streamed_s() < (times + 1) * amount) return false;
    times++;
    return true;
}

static uint64_t wall_us(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (uint64_t)now.tv_sec * 1000000 + (uint64_t)now.tv_nsec / 1000;
}

static uint16_t transfer(void *context, uint16_t word) {
    static uint16_t last_scan[WBSN_RHD_SCAN_WORDS], pipeline[2];
    const uint16_t answered = pipeline[0];
    pipeline[0] = pipeline[1];
    pipeline[1] = word;
    uint16_t reply = soft_rhd_transfer(&silicon, word);
    if (after("dead-chip")) return 0;
    if (word_of_scan >= WBSN_RHD_SCAN_WORDS) return reply;
    if (after("dead-converter")) reply = 0xFFFF; /* its registers still work */
    if (after("wrong-id") && answered == READ_CHIP_ID) reply = 0;
    if (!replaying) last_scan[word_of_scan] = reply;
    return last_scan[word_of_scan++];
}

static void delay_us(void *context, uint32_t us) { usleep(us); }
static const wbsn_rhd chip = {.transfer = transfer, .delay_us = delay_us};
static uint8_t read_chip(void *context, uint8_t at) { return wbsn_rhd_read(&chip, at); }
static void write_chip(void *context, uint8_t at, uint8_t to) { wbsn_rhd_write(&chip, at, to); }
static uint64_t clock_us(void *context) { return now_us; }

static void take_due_samples(bool masked) {
    now_us = wall_us() - boot_us;
    for (; taken < now_us * RATE_HZ / 1000000; taken++) {
        if (masked || each_nth("missed-scan", taken)) {
#ifdef WBSN_MAX_LOG_TEXT
            wbsn_sensor_count_missed_scans(&unit, !plain);
#endif
            continue;
        }
        replaying = each_nth("repeated-scan", taken);
        word_of_scan = 0;
        wbsn_rhd_sample(&chip, &unit, false);
        word_of_scan = WBSN_RHD_SCAN_WORDS;
    }
}

static bool boot(void) {
    static uint8_t ring[WBSN_RING_BYTES(RING_SAMPLES, 32)];
    const wbsn_sensor_port port = {
        .common = {.clock_us = clock_us}, .read_register = read_chip, .write_register = write_chip};
    wbsn_hello hello = {.serial = "BOARD", .firmware = "test", .boot_id = (uint32_t)wall_us(),
                        .channels = 32, .rate_hz = RATE_HZ, .adc_span_uv = WBSN_RHD_ADC_SPAN_UV,
                        .gain = WBSN_RHD_GAIN, .capabilities = WBSN_CAPABILITY_RESEND,
                        .ring_samples = has("stall-overrun") ? 512 : RING_SAMPLES};
    boot_us = wall_us() - 1;
    now_us = taken = streaming_since_us = 0;
    word_of_scan = WBSN_RHD_SCAN_WORDS;
    soft_rhd_power_up(&silicon);
    if (!wbsn_rhd_start(&chip)) return false;
#ifdef WBSN_MAX_LOG_TEXT /* It also builds with the library of revision 1. */
    static uint8_t log[512];
    const wbsn_options options = {.reset_reason = has_reset ? WBSN_RESET_REASON_WATCHDOG : 0,
                                  .log = plain ? NULL : log, .log_size = plain ? 0 : sizeof log};
    if (!plain)
        hello.capabilities |= WBSN_CAPABILITY_DIAGNOSTICS | WBSN_CAPABILITY_MISSED_SCANS |
                              WBSN_CAPABILITY_CHIP_FAULTS;
    return wbsn_sensor_init_with(&unit, &port, &hello, ring, sizeof ring, &options);
#else
    return wbsn_sensor_init(&unit, &port, &hello, ring, sizeof ring);
#endif
}

static void write_crc(uint8_t *frame, size_t size) {
    uint32_t crc = ~0u;
    for (size_t i = 0; i < 8 * size; i++) crc = crc >> 1 ^ ((crc ^ frame[i / 8] >> i % 8) & 1) * 0xEDB88320u;
    for (unsigned i = 0; i < 4; i++) frame[size + i] = (uint8_t)(~crc >> 8 * i);
}

/* Returns the number of samples in these frames, after putting the bug into them. */
static unsigned corrupt_frames(uint8_t *frame, const uint8_t *end) {
    static uint64_t frames, rows;
    static uint8_t last_row[ROW_BYTES];
    unsigned samples = 0;
    for (size_t size; frame < end; frame += size + WBSN_CRC_SIZE) {
        size = WBSN_HEADER_SIZE + (frame[4] | (size_t)frame[5] << 8);
        if (frame[3] != WBSN_TYPE_DATA) continue;
        uint8_t *payload = frame + WBSN_HEADER_SIZE, *first = payload + WBSN_SIZE_DATA;
        unsigned count = (unsigned)(size - WBSN_HEADER_SIZE - WBSN_SIZE_DATA) / ROW_BYTES;
        bool corrupted = each_nth("bit-flip", frames) || each_nth("index-flip", frames);
        if (corrupted && has("bit-flip")) first[rand() % (count * ROW_BYTES)] ^= 1 << rand() % 8;
        if (corrupted && has("index-flip")) payload[rand() % 4] ^= 1 << rand() % 8;
        for (uint8_t *row = first; row < first + count * ROW_BYTES; row += ROW_BYTES) {
            if (each_nth("repeated-in-ring", rows++)) corrupted = memcpy(row, last_row, ROW_BYTES);
            memcpy(last_row, row, ROW_BYTES);
        }
        if (corrupted) write_crc(frame, size);
        frames++;
        samples += count;
    }
    return samples;
}

/* Sends what is due. With "growing-delay", each second adds `amount` ms to the wait of all bytes. */
static bool send_bytes(int fd, const uint8_t *bytes, size_t size) {
    static struct { uint64_t due_us; size_t size; uint8_t *bytes; } queue[QUEUED_WRITES];
    static size_t in, out;
    if (!has("growing-delay")) return !size || write(fd, bytes, size) >= 0;
    if (size) {
        queue[in].due_us = now_us + (uint64_t)(streamed_s() * amount * 1000);
        queue[in].bytes = memcpy(malloc(size), bytes, queue[in].size = size);
        in = (in + 1) % QUEUED_WRITES;
    }
    for (; out != in && queue[out].due_us <= now_us; out = (out + 1) % QUEUED_WRITES) {
        if (write(fd, queue[out].bytes, queue[out].size) < 0) return false;
        free(queue[out].bytes);
    }
    return true;
}

static void serve(int fd) {
    static uint8_t in[WBSN_INBOX_SIZE], out[WBSN_STREAM_ROOM];
    ssize_t got = 0, used = 0;
    size_t size = 0;
    double next_frame_us = 0;
    wbsn_connected(&unit.link);
    for (const pid_t parent = getppid(); getppid() == parent;) {
        if (used == got && poll(&(struct pollfd){fd, POLLIN}, 1, size ? 0 : 2) > 0) {
            used = 0;
            if ((got = read(fd, in, sizeof in)) <= 0) return;
        }
        take_due_samples(false);
        if (periodically("stall") || periodically("stall-overrun") || periodically("stall-masked")) {
            usleep(STALL_US);
            take_due_samples(has("stall-masked"));
        }
        if (after("reset")) {
            has_reset = true;
            if (!boot()) exit(1);
            return;
        }
        if (after("crash")) exit(0);
        if (periodically("dropout")) return;
        if (periodically("debug-text") && !send_bytes(fd, (const uint8_t *)"adc ok\r\n", 8)) return;
#ifdef WBSN_MAX_LOG_TEXT
        if (periodically("warning")) wbsn_log_text(&unit.link, WBSN_LOG_LEVEL_WARNING, "<low heap>");
#endif
        size = 0;
        if (after("hang")) {
            used = got;
            continue;
        }
        used += (ssize_t)wbsn_receive(&unit.link, in + used, (size_t)(got - used));
        size = wbsn_sensor_answer(&unit, out, sizeof out);
        if (!send_bytes(fd, out, size)) return;
        if (now_us < next_frame_us) continue;
        size = wbsn_sensor_stream(&unit, out, sizeof out);
        unsigned samples = corrupt_frames(out, out + size);
        if (samples && !streaming_since_us) next_frame_us = streaming_since_us = now_us;
        /* With "slow-sender", the samples of each second take `amount` ms longer to send. */
        if (has("slow-sender")) next_frame_us += samples * (1e6 + amount * 1000) / RATE_HZ;
        if (!send_bytes(fd, out, size)) return;
    }
}

int main(int argc, char **argv) {
    const pid_t parent = getppid();
    const struct sockaddr_in host = {.sin_family = AF_INET,
                                     .sin_port = htons((uint16_t)atoi(argv[1])),
                                     .sin_addr = {htonl(INADDR_LOOPBACK)}};
    plain = strcmp(argv[2], "plain") == 0;
    bug = argv[3];
    amount = atof(argv[4]);
    signal(SIGPIPE, SIG_IGN);
    if (!boot()) return 1;
    for (; getppid() == parent; usleep(10000)) {
        int fd = socket(AF_INET, SOCK_STREAM, 0);
        setsockopt(fd, IPPROTO_TCP, TCP_NODELAY, &(int){1}, sizeof(int));
        if (connect(fd, (const struct sockaddr *)&host, sizeof host) == 0) serve(fd);
        close(fd);
    }
    return 0;
}
