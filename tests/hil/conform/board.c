/* The device library as a process that connects to loopback, so that a broken build is quick to
 * make and can lose its link. It resets by executing itself again, which SIGUSR1 also causes.
 * Usage: board sensor|sync PORT [RESET_REASON] */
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
#include "wbsn_sync.h"

#define RATE_HZ 2048u
#define CHANNELS 32
#define RING_SAMPLES 1024u
#define PULSE_TIMES 32u
#define CAPABILITIES                                                                  \
    (WBSN_CAPABILITY_RESEND | WBSN_CAPABILITY_REGISTERS | WBSN_CAPABILITY_FAST_SETTLE | \
     WBSN_CAPABILITY_IMPEDANCE | WBSN_CAPABILITY_MISSED_SCANS | WBSN_CAPABILITY_CHIP_FAULTS)
#define REVISION_2 true
#define LOG_INTERVAL_US 30000u

static soft_rhd silicon;
static wbsn_sensor sensor;
static wbsn_sync sync_unit;
static bool is_sensor;
static uint64_t now_us; /* stands still while a command is answered */

static char **arguments;

void restart(int reason) {
    char text[] = {(char)('0' + reason), 0};
    execv(arguments[0], (char *[]){arguments[0], arguments[1], arguments[2], text, NULL});
}

static void on_reset_pin(int signal) { restart(WBSN_RESET_REASON_PIN); }

static uint16_t transfer(void *context, uint16_t word) { return soft_rhd_transfer(context, word); }
static void delay_us(void *context, uint32_t us) { usleep(us); }
static const wbsn_rhd chip = {&silicon, transfer, delay_us};
static uint8_t read_chip(void *context, uint8_t at) { return wbsn_rhd_read(&chip, at); }
static void write_chip(void *context, uint8_t at, uint8_t to) { wbsn_rhd_write(&chip, at, to); }
static uint64_t clock_us(void *context) { return now_us; }

static uint64_t wall_us(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (uint64_t)now.tv_sec * 1000000 + (uint64_t)now.tv_nsec / 1000;
}

static void catch_up(void) {
    static uint64_t boot_us, taken, logged_us;
    uint64_t rise_us;
    if (!boot_us) boot_us = wall_us();
    now_us = wall_us() - boot_us;
    if (now_us >= logged_us + LOG_INTERVAL_US) {
        logged_us = now_us;
        wbsn_log_text(is_sensor ? &sensor.link : &sync_unit.link, WBSN_LOG_LEVEL_DEBUG, "tick");
    }
    for (; is_sensor && taken < now_us * RATE_HZ / 1000000; taken++)
        wbsn_rhd_sample(&chip, &sensor, soft_rhd_rising(&silicon));
    while (!is_sensor && wbsn_sync_next_rise(&sync_unit, &rise_us) && rise_us <= now_us)
        wbsn_sync_send(&sync_unit, rise_us);
}

static bool start(void) {
    static uint8_t ring[WBSN_RING_BYTES(RING_SAMPLES, CHANNELS)];
    static uint64_t times_us[PULSE_TIMES];
    const wbsn_sensor_port sensor_port = {{NULL, clock_us}, read_chip, write_chip};
    const wbsn_sync_port sync_port = {{NULL, clock_us}};
    wbsn_hello hello = {.serial = "BOARD", .firmware = "test", .boot_id = (uint32_t)wall_us()};
    static uint8_t log[512];
    wbsn_options options = {.reset_reason = arguments[3] ? (uint8_t)atoi(arguments[3]) : 1};
    if (REVISION_2) {
        hello.capabilities = WBSN_CAPABILITY_REBOOT | WBSN_CAPABILITY_DIAGNOSTICS;
        options.log = log;
        options.log_size = sizeof log;
    }
    if (!is_sensor)
        return wbsn_sync_init_with(&sync_unit, &sync_port, &hello, times_us, PULSE_TIMES, &options);
    hello.capabilities |= CAPABILITIES;
    hello.channels = CHANNELS;
    hello.rate_hz = 2048;
    hello.adc_span_uv = WBSN_RHD_ADC_SPAN_UV;
    hello.gain = WBSN_RHD_GAIN;
    hello.slot_ns = 13951;
    hello.ring_samples = RING_SAMPLES;
    soft_rhd_power_up(&silicon);
    return wbsn_rhd_start(&chip) &&
           wbsn_sensor_init_with(&sensor, &sensor_port, &hello, ring, sizeof ring, &options);
}

static void serve(int fd, wbsn_link *link) {
    static uint8_t in[WBSN_INBOX_SIZE], out[4 * WBSN_STREAM_ROOM];
    ssize_t got = 0, used = 0;
    size_t size = 0;
    wbsn_connected(link);
    for (;;) {
        if (used == got && poll(&(struct pollfd){fd, POLLIN}, 1, size ? 0 : 1) > 0) {
            used = 0;
            if ((got = read(fd, in, sizeof in)) <= 0) return;
        }
        catch_up();
        used += (ssize_t)wbsn_receive(link, in + used, (size_t)(got - used));
        size = is_sensor ? wbsn_sensor_answer(&sensor, out, sizeof out)
                         : wbsn_sync_answer(&sync_unit, out, sizeof out);
        if (is_sensor) size += wbsn_sensor_stream(&sensor, out + size, sizeof out - size);
        if (size && write(fd, out, size) < 0) return;
        if (wbsn_reboot_is_due(link)) restart(WBSN_RESET_REASON_SOFTWARE);
    }
}

int main(int argc, char **argv) {
    const pid_t parent = getppid();
    const struct sockaddr_in host = {.sin_family = AF_INET,
                                     .sin_port = htons((uint16_t)atoi(argv[2])),
                                     .sin_addr = {htonl(INADDR_LOOPBACK)}};
    is_sensor = strcmp(argv[1], "sensor") == 0;
    arguments = argv;
    signal(SIGPIPE, SIG_IGN);
    sigaction(SIGUSR1, &(struct sigaction){.sa_handler = on_reset_pin, .sa_flags = SA_NODEFER}, 0);
    if (!start()) return 1;
    if (!REVISION_2) sensor.link.hello.revision = sync_unit.link.hello.revision = 0;
    for (; getppid() == parent; usleep(10000)) {
        int fd = socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0);
        setsockopt(fd, IPPROTO_TCP, TCP_NODELAY, &(int){1}, sizeof(int));
        if (connect(fd, (const struct sockaddr *)&host, sizeof host) == 0)
            serve(fd, is_sensor ? &sensor.link : &sync_unit.link);
        close(fd);
    }
    return 0;
}
