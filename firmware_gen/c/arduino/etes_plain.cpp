/* The port for any other Arduino: micros(), analogRead(), analogWrite() and Serial.
 * It has no watchdog. Set the pins and the converters' widths for your board here. */
#include "EtesBoard.h"

#if !ETES_UNO

#include <Arduino.h>

static const uint8_t OUTPUT_PINS[] = {9, 10, 11, 3, 5, 6};
static const uint8_t SENSOR_PIN = A0;
static const uint16_t OUTPUT_TOP = 255u; /* raise these to match analogWriteResolution() */
static const uint16_t SENSOR_TOP = 1023u; /* and analogReadResolution() */

static_assert(ETES_INPUTS <= sizeof OUTPUT_PINS, "Name a PWM pin for each input in OUTPUT_PINS.");

/* A tick is seldom a whole number of microseconds, so the rest is carried in 1/65536ths. */
static const uint32_t TICK_US = (uint32_t)(1e6f / ETES_TICK_HZ);
static const uint16_t TICK_REST = (uint16_t)((1e6f / ETES_TICK_HZ - (float)TICK_US) * 65536.0f);

static etes_device device;
static uint32_t tick_began;
static uint16_t rest;
static const uint8_t *tx_next;
static uint8_t tx_left;

float etes_board_read(void)
{
    return etes_sensor_value((uint16_t)analogRead(SENSOR_PIN), SENSOR_TOP);
}

void etes_board_write(const float *theta)
{
    for (size_t i = 0u; i < ETES_INPUTS; i++) {
        analogWrite(OUTPUT_PINS[i], etes_output_code(theta, i, OUTPUT_TOP));
    }
}

const etes_device *etes_board_device(void)
{
    return &device;
}

void etes_board_begin(void)
{
    Serial.begin(ETES_BAUD);
    etes_boot(&device, ETES_REASON_BOOT);
    etes_write_inputs(device.motion.theta);
    tick_began = micros();
}

static bool tick_passed(uint32_t now)
{
    const uint32_t sum = (uint32_t)rest + TICK_REST;
    const uint32_t length = TICK_US + (sum >> 16);
    if (now - tick_began < length) {
        return false;
    }
    tick_began += length;
    rest = (uint16_t)sum;
    return true;
}

static void serve_tick(void)
{
    const uint32_t now = micros();
    if (tick_passed(now)) {
        /* A tick that was missed has no sample, but it still counts. */
        const float y = etes_read_sensor();
        while (tick_passed(now)) {
            etes_tick(&device, ETES_NAN);
        }
        etes_tick(&device, y);
        etes_write_inputs(device.motion.theta);
    }
}

/* A core that does not implement availableForWrite() always says 0. It gets a byte at a time. */
static int room_to_write(void)
{
    static bool tells;
    const int room = Serial.availableForWrite();
    tells = tells || room > 0;
    return tells ? room : 1;
}

void etes_board_poll(void)
{
    serve_tick();
    if (Serial.available() > 0) {
        const uint8_t byte = (uint8_t)Serial.read();
        etes_receive(&device, &byte, 1u);
    }
    if (tx_left == 0u) {
        tx_next = etes_transmit(&device, &tx_left);
    }
    const int room = tx_left != 0u ? room_to_write() : 0;
    if (room > 0) {
        const uint8_t sent = (uint8_t)Serial.write(tx_next, room < tx_left ? room : tx_left);
        tx_next += sent;
        tx_left -= sent;
    }
}

#endif
