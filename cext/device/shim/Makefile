# The reference firmware, linked with the shim for the simulated bench.
#   make host    builds $(BUILD)/firmware, a program for this computer
#   make qemu    builds $(BUILD)/firmware.elf, for QEMU's mps2-an386

SHIM := $(patsubst %/,%,$(dir $(lastword $(MAKEFILE_LIST))))
LIBRARY ?= $(SHIM)/..
FIRMWARE ?= $(LIBRARY)/firmware
BUILD ?= build
CROSS ?= arm-none-eabi-
# Compiler options, such as -fsanitize=address.
DEFINES ?=
# The time from one SPI word to the next. This spreads the 35 words of a scan evenly.
SLOT_NS ?= 13950

WARNINGS := -Wall -Wextra -Wpedantic -Wconversion -Wshadow -Wvla -Werror
FLAGS := -std=c99 -O2 -g $(WARNINGS) -I$(LIBRARY) -I$(FIRMWARE) -DSLOT_NS=$(SLOT_NS)u $(DEFINES)

HEADERS := $(wildcard $(LIBRARY)/*.h $(FIRMWARE)/*.h $(SHIM)/*.h)
SOURCES := $(wildcard $(LIBRARY)/*.c) $(FIRMWARE)/main.c $(SHIM)/reference_board.c \
    $(SHIM)/wbsn_shim.c

.PHONY: all host qemu clean FORCE
.DELETE_ON_ERROR:

all: host qemu
host: $(BUILD)/firmware
qemu: $(BUILD)/firmware.elf

# This file changes with the variables, so that a build with other options is never left in place.
$(BUILD)/options: FORCE
	@mkdir -p $(BUILD)
	@printf '%s\n' '$(subst ','\'',$(CC) $(CROSS) $(FLAGS) $(SOURCES))' >$@.new
	@if cmp -s $@.new $@; then rm $@.new; else mv $@.new $@; fi

$(BUILD)/firmware: $(SOURCES) $(SHIM)/wbsn_shim_posix.c $(HEADERS) $(BUILD)/options
	$(CC) $(FLAGS) -DUNIT_SERIAL='"HOST-BUILD"' $(filter %.c,$^) -o $@

$(BUILD)/firmware.elf: $(SOURCES) $(SHIM)/wbsn_shim_semihosting.c $(SHIM)/reference_startup.c \
    $(HEADERS) $(BUILD)/options
	$(CROSS)gcc -mcpu=cortex-m4 -mthumb $(FLAGS) -nostartfiles -T $(FIRMWARE)/mps2_an386.ld \
	    $(filter %.c,$^) -o $@

clean:
	rm -f $(BUILD)/firmware $(BUILD)/firmware.elf $(BUILD)/options
