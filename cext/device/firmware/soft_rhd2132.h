/* An RHD2132's SPI side in software, since QEMU has none. It has the registers, the two-word
 * pipeline, calibration, fast settle and the impedance test, but no filters and no noise.
 *
 * Channel k reads 3 (k - 16) counts, plus a triangle of +-16 counts and 64 samples. Each input has
 * 100 kOhm to the reference, for the impedance test. */
#ifndef SOFT_RHD2132_H
#define SOFT_RHD2132_H

#include <stdbool.h>
#include <stdint.h>

typedef struct {
    uint8_t ram[18];
    uint16_t pipeline[2];
    uint8_t calibrating; /* words still to be ignored */
    bool calibrated;
    uint32_t scans;
    uint8_t dac_before, dac_now; /* at the last two scans */
} soft_rhd;

void soft_rhd_power_up(soft_rhd *chip);
uint16_t soft_rhd_transfer(soft_rhd *chip, uint16_t word);
/* Returns whether the triangle rises between the next two scans. This drives the digital input. */
bool soft_rhd_rising(const soft_rhd *chip);

#endif
