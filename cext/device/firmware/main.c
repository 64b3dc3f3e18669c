/* The reference sensor unit. Interrupts take samples and input, and the main loop sends frames. */
#include "board.h"
#include "host_link.h"
#include "wbsn_rhd2132.h"

#define RATE_HZ 2048u
#ifndef RING_SAMPLES
#define RING_SAMPLES 4096u
#endif
#ifndef UNIT_SERIAL
#define UNIT_SERIAL "QEMU-AN386"
#endif
#ifndef SLOT_NS
#define SLOT_NS 0u /* the software chip shows every channel at the same instant */
#endif
/* Scans that are later than this are given up, and counted as missed. */
#ifndef MOST_LATE_SCANS
#define MOST_LATE_SCANS (30u * RATE_HZ)
#endif

static wbsn_sensor unit;
static uint8_t ring[WBSN_RING_BYTES(RING_SAMPLES, WBSN_RHD_CHANNELS)];
static uint8_t log_buffer[1024];

static uint16_t spi_transfer(void *context, uint16_t word) {
    (void)context;
    return board_spi_transfer(word);
}

static void delay_us(void *context, uint32_t us) {
    uint64_t start_us = board_clock_us();
    (void)context;
    while (board_clock_us() - start_us <= us) continue;
}

static const wbsn_rhd chip = {.transfer = spi_transfer, .delay_us = delay_us};

/* Takes the samples that are due by the clock, and returns the time that it read. QEMU merges late
 * interrupts; on a real board a timer interrupts once for each sample. */
static uint64_t take_due_samples(void) {
    static uint64_t taken;
    uint64_t now_us = board_clock_us();
    uint64_t due = now_us * RATE_HZ / 1000000u;
    if (due > taken + MOST_LATE_SCANS) {
        wbsn_sensor_count_missed_scans(&unit, (uint32_t)(due - taken - MOST_LATE_SCANS));
        taken = due - MOST_LATE_SCANS;
    }
    for (; taken < due; taken++) wbsn_rhd_sample(&chip, &unit, board_sync_input());
    return now_us;
}

void on_tick(void) { take_due_samples(); }

/* Takes the due samples first, so that a Pong's counter and clock are consistent. */
static uint64_t clock_us(void *context) {
    (void)context;
    return take_due_samples();
}

static void lock(void *context) {
    (void)context;
    board_interrupts_off();
}

static void unlock(void *context) {
    (void)context;
    board_interrupts_on();
}

static uint8_t read_register(void *context, uint8_t address) {
    (void)context;
    return wbsn_rhd_read(&chip, address);
}

static void write_register(void *context, uint8_t address, uint8_t value) {
    (void)context;
    wbsn_rhd_write(&chip, address, value);
}

static bool start_unit(void) {
    const wbsn_sensor_port port = {
        .common = {.clock_us = clock_us, .lock = lock, .unlock = unlock},
        .read_register = read_register,
        .write_register = write_register,
        .health = board_health,
    };
    const wbsn_hello hello = {
        .serial = UNIT_SERIAL,
        .firmware = "reference",
        .boot_id = board_boot_id(),
        .capabilities = WBSN_CAPABILITY_SIMULATED | WBSN_CAPABILITY_RESEND |
                        WBSN_CAPABILITY_REGISTERS | WBSN_CAPABILITY_FAST_SETTLE |
                        WBSN_CAPABILITY_IMPEDANCE | WBSN_CAPABILITY_REBOOT |
                        WBSN_CAPABILITY_DIAGNOSTICS | WBSN_CAPABILITY_MISSED_SCANS |
                        WBSN_CAPABILITY_CHIP_FAULTS,
        .channels = WBSN_RHD_CHANNELS,
        .rate_hz = RATE_HZ,
        .adc_span_uv = WBSN_RHD_ADC_SPAN_UV,
        .gain = WBSN_RHD_GAIN,
        .slot_ns = SLOT_NS,
        .ring_samples = RING_SAMPLES,
    };
    wbsn_options options = {.log = log_buffer, .log_size = sizeof log_buffer};
    options.reset_reason = board_reset_reason(&options.reset_detail);
    return wbsn_rhd_start(&chip) &&
           wbsn_sensor_init_with(&unit, &port, &hello, ring, sizeof ring, &options);
}

/* Returns whether anything was sent, in which case more may be due. */
static bool serve(void) {
    static uint8_t out[WBSN_STREAM_ROOM];
    if (!host_link_poll()) return false;
    size_t replies = wbsn_sensor_answer(&unit, out, sizeof out);
    if (!host_link_send(out, replies)) return false;
    size_t frames = wbsn_sensor_stream(&unit, out, sizeof out);
    host_link_send(out, frames);
    return replies || frames;
}

int main(void) {
    board_setup();
    board_front_end_setup();
    if (!start_unit()) return 1;
    host_link_setup(&unit.link);
    board_start_interrupts();
    wbsn_log_text(&unit.link, WBSN_LOG_LEVEL_INFO, "The RHD2132 is calibrated.");
    while (!wbsn_reboot_is_due(&unit.link))
        if (!serve()) board_sleep();
    host_link_close();
    board_reboot();
    return 0;
}
