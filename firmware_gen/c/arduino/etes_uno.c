/* The port for an ATmega328P at 16 MHz.
 *
 * Timer 1 makes the PWM and the tick, which is a whole number of its periods. The ADC therefore
 * always samples the PWM's ripple at the same point, where it cannot alias into the dither's band.
 */
#include "EtesBoard.h"

#if ETES_UNO

#include <avr/cpufunc.h>
#include <avr/interrupt.h>
#include <avr/io.h>
#include <avr/sleep.h>
#include <avr/wdt.h>

#define ADC_TOP 1023u
#define ADC_ON (_BV(ADEN) | _BV(ADIE) | _BV(ADPS2) | _BV(ADPS1) | _BV(ADPS0)) /* at 125 kHz */
#define RX_SIZE 128u
#define BITTEN 0xD06Bu

/* What the main loop has to do: bits of a register that one instruction sets or tests. */
#define NEWS GPIOR0
#define TICK_DUE 0
#define FRAME_IN 1
#define LINE_FREE 2
#define SAMPLING 3

#define TX_LEFT GPIOR1 /* bytes of the frame on the line; a register is quicker than RAM */

/* A command acts at the next tick, and no answer can leave while the line is busy. So a frame that
 * has come in loses nothing by waiting for the line, or else for the idle time of the ADC's next
 * conversion. That keeps its work out of the tick that took its bytes and framed another. */
#define TIME_TO_READ (_BV(LINE_FREE) | _BV(SAMPLING))

static etes_device device;
static volatile uint8_t ticks_due;
static uint8_t rx[RX_SIZE];
static volatile uint8_t rx_head;
static uint8_t rx_tail;
static const uint8_t *volatile tx_next;
static bool report_held;

/* The bootloader clears the chip's own reset flags, so the watchdog leaves a mark in RAM. */
static volatile uint16_t watchdog_mark __attribute__((section(".noinit")));

ISR(WDT_vect)
{
    watchdog_mark = BITTEN;
    wdt_enable(WDTO_15MS);
    for (;;) {
    }
}

/* The watchdog stays on through the reset that it forces, and would bite again before setup(). */
__attribute__((naked, used, section(".init3"))) static void calm_watchdog(void)
{
    MCUSR = 0u;
    wdt_disable();
}

ISR(TIMER1_OVF_vect)
{
#if ETES_PERIODS_PER_TICK < 256
    static uint8_t left = ETES_PERIODS_PER_TICK;
#else
    static uint32_t left = ETES_PERIODS_PER_TICK;
#endif
    if (--left == 0u) {
        ADCSRA = ADC_ON | _BV(ADSC);
        NEWS |= _BV(SAMPLING);
        left = ETES_PERIODS_PER_TICK;
    }
}

ISR(ADC_vect)
{
    ticks_due++;
    NEWS |= _BV(TICK_DUE);
}

/* A full ring is overwritten, which the CRC then catches. */
ISR(USART_RX_vect)
{
    const uint8_t byte = UDR0;
    const uint8_t head = rx_head;
    rx[head] = byte;
    rx_head = (uint8_t)(head + 1u) % RX_SIZE;
    if (byte == 0u) {
        NEWS |= _BV(FRAME_IN);
    }
}

ISR(USART_UDRE_vect)
{
    const uint8_t *next = tx_next;
    UDR0 = *next;
    tx_next = next + 1;
    if (--TX_LEFT == 0u) {
        UCSR0B = _BV(RXEN0) | _BV(TXEN0) | _BV(RXCIE0);
        NEWS |= _BV(LINE_FREE);
    }
}

float etes_board_read(void)
{
    return etes_sensor_value(ADC, ADC_TOP);
}

/* A pin is high for one count more than its compare register holds. */
ETES_INLINE uint16_t compare_value(const float *theta, size_t i, uint16_t period)
{
    const uint16_t high = etes_output_code(theta, i, period);
    return high == 0u ? 0u : high - 1u;
}

void etes_board_write(const float *theta)
{
    OCR1A = compare_value(theta, 0u, ETES_PWM_PERIOD);
#if ETES_INPUTS > 1
    OCR1B = compare_value(theta, 1u, ETES_PWM_PERIOD);
#endif
#if ETES_INPUTS > 2
    OCR2A = (uint8_t)compare_value(theta, 2u, 256u);
#endif
#if ETES_INPUTS > 3
    OCR2B = (uint8_t)compare_value(theta, 3u, 256u);
#endif
}

const etes_device *etes_board_device(void)
{
    return &device;
}

static void start_timers(void)
{
    /* Fast PWM up to ICR1, on D9 and D10. */
    TCCR1B = 0u;
    TCCR1A = _BV(COM1A1) | (ETES_INPUTS > 1 ? _BV(COM1B1) : 0) | _BV(WGM11);
    TCCR1B = _BV(WGM13) | _BV(WGM12);
    ICR1 = ETES_PWM_PERIOD - 1u;
    TCNT1 = 0u;
    TIMSK1 = _BV(TOIE1);
    TCCR1B = _BV(WGM13) | _BV(WGM12) | _BV(CS10);
    DDRB |= _BV(PB1) | (ETES_INPUTS > 1 ? _BV(PB2) : 0);
#if ETES_INPUTS > 2
    /* 8-bit fast PWM at 62.5 kHz, on D11 and D3. */
    TCCR2A = _BV(COM2A1) | (ETES_INPUTS > 3 ? _BV(COM2B1) : 0) | _BV(WGM21) | _BV(WGM20);
    TCCR2B = _BV(CS20);
    DDRB |= _BV(PB3);
    DDRD |= ETES_INPUTS > 3 ? _BV(PD3) : 0;
#endif
}

void etes_board_begin(void)
{
    etes_boot(&device, watchdog_mark == BITTEN ? ETES_REASON_WATCHDOG : ETES_REASON_BOOT);
    watchdog_mark = 0u;

    cli();
    NEWS = _BV(LINE_FREE);
    UCSR0A = ETES_UART_DOUBLE_SPEED ? _BV(U2X0) : 0;
    UCSR0C = _BV(UCSZ01) | _BV(UCSZ00);
    UBRR0 = ETES_UART_DIVISOR - 1u;
    UCSR0B = _BV(RXEN0) | _BV(TXEN0) | _BV(RXCIE0);
    ADMUX = _BV(REFS0); /* A0 against AVcc */
    DIDR0 |= _BV(ADC0D);
    ADCSRA = ADC_ON;
    start_timers();
    wdt_enable(WDTO_250MS);
    WDTCSR |= _BV(WDIE);
    set_sleep_mode(SLEEP_MODE_IDLE);
    sleep_enable();
    sei();
    etes_write_inputs(device.motion.theta);
}

static void serve_tick(void)
{
    const uint8_t events = (uint8_t)device.count;
    cli();
    uint8_t due = ticks_due;
    ticks_due = 0u;
    NEWS &= (uint8_t)~_BV(TICK_DUE);
    NEWS &= (uint8_t)~_BV(SAMPLING);
    sei();
    /* A tick that was missed has no sample, but it still counts, so that the clock stays true. */
    const float y = etes_read_sensor();
    while (due-- != 0u) {
        etes_tick(&device, due == 0u ? y : ETES_NAN);
    }
    etes_write_inputs(device.motion.theta);
    /* An onboard event makes the longest tick, so its report is framed in the next. */
    const bool event = ETES_MODE == ETES_MODE_ONBOARD && (uint8_t)device.count != events;
    report_held = event && !report_held;
}

static bool frames_wait(void)
{
    return device.link.used != 0u && !report_held;
}

static void serve_input(void)
{
    NEWS &= (uint8_t)~_BV(FRAME_IN);
    const uint8_t head = rx_head;
    __asm__ volatile("" ::: "memory"); /* the bytes before `head` are read after it */
    while (rx_tail != head) {
        const uint8_t end = head > rx_tail ? head : RX_SIZE;
        etes_receive(&device, &rx[rx_tail], (uint8_t)(end - rx_tail));
        rx_tail = end % RX_SIZE;
    }
}

static void serve_output(void)
{
    uint8_t size;
    const uint8_t *frame = etes_transmit(&device, &size);
    if (frame == NULL) {
        return;
    }
    NEWS &= (uint8_t)~_BV(LINE_FREE);
    tx_next = frame;
    TX_LEFT = size;
    __asm__ volatile("" ::: "memory"); /* the frame is whole before the interrupt reads it */
    UCSR0B = _BV(RXEN0) | _BV(TXEN0) | _BV(RXCIE0) | _BV(UDRIE0);
}

void etes_board_poll(void)
{
    const uint8_t for_input = bit_is_set(NEWS, FRAME_IN) ? TIME_TO_READ : _BV(FRAME_IN);
    const uint8_t wanted = _BV(TICK_DUE) | for_input | (frames_wait() ? _BV(LINE_FREE) : 0);
    /* The instruction after sei always runs, so no interrupt can slip in before the sleep. */
    cli();
    while ((NEWS & wanted) == 0u) {
        wdt_reset();
        sei();
        sleep_cpu();
        _NOP(); /* simavr takes an interrupt that was already pending one instruction late */
        cli();
    }
    sei();
    wdt_reset();
    const uint8_t news = NEWS;
    if ((news & _BV(TICK_DUE)) != 0u) {
        serve_tick();
    }
    if ((news & _BV(FRAME_IN)) != 0u && (news & TIME_TO_READ) != 0u) {
        serve_input();
    }
    if (bit_is_set(NEWS, LINE_FREE) && frames_wait()) {
        serve_output();
    }
}

#endif
