#include "wbsn_rhd2132.h"

#define CONVERT(channel) ((uint16_t)((channel) << 8))
#define WRITE(address, value) ((uint16_t)(0x8000u | (unsigned)(address) << 8 | (value)))
#define READ(address) ((uint16_t)(0xC000u | (unsigned)(address) << 8))
#define CALIBRATE 0x5500u
#define DUMMY READ(WBSN_RHD_REG_CHIP_ID)

#define PIPELINE_WORDS 2u
#define CALIBRATION_WORDS 9u
#define BEFORE_CALIBRATION_US 100u
#define REG_COMPANY 40u
#define ZERO_CODE 32768 /* the chip is left in offset binary */

static uint16_t transfer(const wbsn_rhd *chip, uint16_t word) {
    return chip->transfer(chip->context, word);
}

/* Sends dummy words, and returns the reply that arrives during the last one. */
static uint16_t dummies(const wbsn_rhd *chip, unsigned count) {
    uint16_t reply = 0;
    while (count--) reply = transfer(chip, DUMMY);
    return reply;
}

uint8_t wbsn_rhd_read(const wbsn_rhd *chip, uint8_t address) {
    transfer(chip, READ(address));
    return (uint8_t)dummies(chip, PIPELINE_WORDS);
}

void wbsn_rhd_write(const wbsn_rhd *chip, uint8_t address, uint8_t value) {
    transfer(chip, WRITE(address, value));
    dummies(chip, PIPELINE_WORDS);
}

static bool is_rhd2132(const wbsn_rhd *chip) {
    static const char company[] = "INTAN";
    for (uint8_t i = 0; company[i]; i++)
        if (wbsn_rhd_read(chip, (uint8_t)(REG_COMPANY + i)) != company[i]) return false;
    return wbsn_rhd_read(chip, WBSN_RHD_REG_CHIP_ID) == WBSN_RHD_CHIP_ID;
}

bool wbsn_rhd_start(const wbsn_rhd *chip) {
    static const uint8_t registers[WBSN_RHD_RAM_REGISTERS] = WBSN_RHD_EMG;
    dummies(chip, PIPELINE_WORDS);
    for (uint8_t address = 0; address < WBSN_RHD_RAM_REGISTERS; address++)
        wbsn_rhd_write(chip, address, registers[address]);
    chip->delay_us(chip->context, BEFORE_CALIBRATION_US);
    transfer(chip, CALIBRATE);
    dummies(chip, CALIBRATION_WORDS);
    return is_rhd2132(chip);
}

void wbsn_rhd_sample(const wbsn_rhd *chip, wbsn_sensor *unit, bool level) {
    uint16_t replies[WBSN_RHD_CHANNELS + PIPELINE_WORDS];
    int16_t counts[WBSN_RHD_CHANNELS];
    uint8_t code, levels[1] = {level};

    /* A word is sent even with the test off, so that the conversions keep their times. */
    transfer(chip,
             wbsn_sensor_next_dac(unit, &code) ? WRITE(WBSN_RHD_REG_ZCHECK_DAC, code) : DUMMY);
    for (unsigned word = 0; word < WBSN_RHD_CHANNELS + PIPELINE_WORDS; word++)
        replies[word] = transfer(chip, word < WBSN_RHD_CHANNELS ? CONVERT(word) : DUMMY);
    for (unsigned channel = 0; channel < WBSN_RHD_CHANNELS; channel++)
        counts[channel] = (int16_t)((int32_t)replies[channel + PIPELINE_WORDS] - ZERO_CODE);
    wbsn_sensor_push(unit, counts, levels, 1);
}
