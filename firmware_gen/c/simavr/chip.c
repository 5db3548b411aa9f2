/* An Uno on simavr, as a library for Python: its serial line, its PWM pins and A0. */
#include <stdarg.h>
#include <stdlib.h>
#include <string.h>

#include <simavr/avr_adc.h>
#include <simavr/avr_ioport.h>
#include <simavr/avr_timer.h>
#include <simavr/avr_uart.h>
#include <simavr/sim_avr.h>

#define PINS 4u
#define RISES 32u
#define AVERAGED_CYCLES 4096u /* a fast PWM is read over several periods */
#define QUEUE 4096u
#define SLEEP 0x9588u /* the opcode; simavr adds the time asleep to its cycles */
#define MILLIVOLTS_A_CODE 5u /* simavr takes whole millivolts, so AVcc is 1023 of these */

/* Called as a conversion starts, with each pin's duty. It returns the ADC's code. */
typedef unsigned (*sensor)(const double *duty);

typedef struct {
    const avr_t *avr;
    uint32_t level;
    uint64_t changed;
    uint64_t high; /* cycles, up to the last change */
    uint64_t rose[RISES];
    uint64_t high_before[RISES];
    uint64_t rises;
} pin;

typedef struct {
    uint8_t bytes[QUEUE];
    size_t size;
} queue;

typedef struct {
    uint64_t cycle; /* Python reads these five */
    uint64_t awake;
    uint64_t deepest_stack;
    uint64_t sample_read;     /* the cycle at which the ADC was last read */
    uint64_t outputs_written; /* and that at which timer 1 was last given a duty */
    avr_t *avr;
    avr_uart_t *uart;
    avr_timer_t *timer1;
    sensor sense;
    pin pins[PINS];
    queue to_chip;
    queue from_chip;
} chip;

static void on_pin(avr_irq_t *irq, uint32_t value, void *owner)
{
    pin *p = owner;
    const uint64_t now = p->avr->cycle;
    (void)irq;
    if (p->level) {
        p->high += now - p->changed;
    } else if (value & 1u) {
        p->rose[p->rises % RISES] = now;
        p->high_before[p->rises++ % RISES] = p->high;
    }
    p->level = value & 1u;
    p->changed = now;
}

/* Over the last whole periods; or the pin's level, if it has stopped switching. */
static double duty_of(const pin *p)
{
    if (p->rises < 2u) {
        return p->level;
    }
    const size_t last = (p->rises - 1u) % RISES;
    uint64_t back = 1u;
    while (back + 1u < p->rises && back + 1u < RISES &&
           p->rose[last] - p->rose[(last - back) % RISES] < AVERAGED_CYCLES) {
        back++;
    }
    const size_t first = (last - back) % RISES;
    const uint64_t span = p->rose[last] - p->rose[first];
    if (p->avr->cycle - p->changed > span) {
        return p->level;
    }
    return (double)(p->high_before[last] - p->high_before[first]) / (double)span;
}

static void on_conversion(avr_irq_t *irq, uint32_t value, void *owner)
{
    chip *c = owner;
    double duty[PINS];
    (void)value;
    for (size_t i = 0u; i < PINS; i++) {
        duty[i] = duty_of(&c->pins[i]);
    }
    c->cycle = c->avr->cycle;
    avr_raise_irq(irq - ADC_IRQ_OUT_TRIGGER + ADC_IRQ_ADC0, c->sense(duty) * MILLIVOLTS_A_CODE);
}

/* With ICR1 as the top, simavr 1.6 keeps the compare values that the timer started with. This
 * hands it the new ones, which it takes at the next overflow, as the chip does. */
static void on_compare_value(avr_irq_t *irq, uint32_t value, void *owner)
{
    chip *c = owner;
    if (c->timer1->mode.top == avr_timer_wgm_reg_icr) {
        c->timer1->comp[irq->irq - TIMER_IRQ_OUT_PWM0].comp_cycles = value + 1u;
    }
    c->outputs_written = c->avr->cycle;
}

static void on_sample_read(avr_irq_t *irq, uint32_t value, void *owner)
{
    chip *c = owner;
    (void)irq;
    (void)value;
    c->sample_read = c->avr->cycle;
}

static void on_byte(avr_irq_t *irq, uint32_t value, void *owner)
{
    queue *out = owner;
    (void)irq;
    if (out->size < QUEUE) {
        out->bytes[out->size++] = (uint8_t)value;
    }
}

static size_t take(queue *q, uint8_t *into, size_t most)
{
    const size_t size = q->size < most ? q->size : most;
    memcpy(into, q->bytes, size);
    q->size -= size;
    memmove(q->bytes, q->bytes + size, q->size);
    return size;
}

/* One byte in each byte's time. simavr counts a parity bit that 8N1 does not have. */
static avr_cycle_count_t on_byte_time(avr_t *avr, avr_cycle_count_t when, void *owner)
{
    chip *c = owner;
    avr_uart_t *u = c->uart;
    const unsigned divisor =
        1u + avr_regbit_get(avr, u->ubrrl) + 256u * avr_regbit_get(avr, u->ubrrh);
    uint8_t byte;
    u->cycles_per_byte = 10u * divisor * (avr_regbit_get(avr, u->u2x) ? 8u : 16u);
    if (avr_regbit_get(avr, u->rxen) && take(&c->to_chip, &byte, 1u)) {
        avr_raise_irq(u->io.irq + UART_IRQ_INPUT, byte);
    }
    return when + u->cycles_per_byte;
}

static void no_sleep(avr_t *avr, avr_cycle_count_t cycles)
{
    (void)avr;
    (void)cycles;
}

static void no_log(avr_t *avr, const int level, const char *format, va_list values)
{
    (void)avr;
    (void)level;
    (void)format;
    (void)values;
}

static void connect(chip *c)
{
    static const struct {
        char port;
        int bit;
    } WIRED[PINS] = {{'B', 1}, {'B', 2}, {'B', 3}, {'D', 3}}; /* D9, D10, D11, D3 */
    for (size_t i = 0u; i < PINS; i++) {
        c->pins[i].avr = c->avr;
        const uint32_t port = AVR_IOCTL_IOPORT_GETIRQ(WIRED[i].port);
        avr_irq_register_notify(avr_io_getirq(c->avr, port, WIRED[i].bit), on_pin, &c->pins[i]);
    }
    for (avr_io_t *io = c->avr->io_port; io != NULL; io = io->next) {
        if (strcmp(io->kind, "uart") == 0) {
            c->uart = (avr_uart_t *)io;
            c->uart->flags = 0u;
            avr_irq_register_notify(io->irq + UART_IRQ_OUTPUT, on_byte, &c->from_chip);
        } else if (strcmp(io->kind, "adc") == 0) {
            avr_irq_register_notify(io->irq + ADC_IRQ_OUT_TRIGGER, on_conversion, c);
            const avr_io_addr_t low_byte = ((avr_adc_t *)io)->r_adcl;
            avr_irq_t *result = avr_iomem_getirq(c->avr, low_byte, NULL, AVR_IOMEM_IRQ_ALL);
            avr_irq_register_notify(result, on_sample_read, c);
        } else if (strcmp(io->kind, "timer") == 0 && ((avr_timer_t *)io)->name == '1') {
            c->timer1 = (avr_timer_t *)io;
            avr_irq_register_notify(io->irq + TIMER_IRQ_OUT_PWM0, on_compare_value, c);
            avr_irq_register_notify(io->irq + TIMER_IRQ_OUT_PWM1, on_compare_value, c);
        }
    }
}

chip *chip_open(uint8_t *image, uint32_t size, sensor sense)
{
    chip *c = calloc(1u, sizeof *c);
    if (c == NULL) {
        abort();
    }
    avr_global_logger_set(no_log);
    c->avr = avr_make_mcu_by_name("atmega328p");
    c->sense = sense;
    avr_init(c->avr);
    avr_loadcode(c->avr, image, size, 0u);
    c->avr->frequency = 16000000u;
    c->avr->vcc = c->avr->avcc = c->avr->aref = 1023u * MILLIVOLTS_A_CODE;
    c->avr->sleep = no_sleep;
    connect(c);
    return c;
}

/* Returns whether the chip still runs. */
int chip_run_until(chip *c, uint64_t cycle)
{
    avr_t *avr = c->avr;
    /* A reset cancels every timer. */
    if (avr_cycle_timer_status(avr, on_byte_time, c) == 0u) {
        avr_cycle_timer_register(avr, 1u, on_byte_time, c);
    }
    while (avr->cycle < cycle) {
        const uint64_t before = avr->cycle;
        const int was_running = avr->state == cpu_Running;
        const int fell_asleep = avr->flash[avr->pc] + 256u * avr->flash[avr->pc + 1u] == SLEEP;
        const int state = avr_run(avr);
        if (state != cpu_Running && state != cpu_Sleeping) {
            return 0;
        }
        if (was_running) {
            c->awake += fell_asleep ? 1u : avr->cycle - before;
        }
        const uint64_t stack = avr->ramend - (avr->data[R_SPL] + 256u * avr->data[R_SPH]);
        /* Between the writes of its two bytes, with interrupts held off, the pointer is wrong. */
        if (stack > c->deepest_stack && avr->sreg[S_I] && avr->interrupt_state >= 0) {
            c->deepest_stack = stack;
        }
    }
    c->cycle = avr->cycle;
    return 1;
}

/* What does not fit is lost. */
void chip_write(chip *c, const uint8_t *data, size_t size)
{
    for (size_t i = 0u; i < size; i++) {
        on_byte(NULL, data[i], &c->to_chip);
    }
}

size_t chip_read(chip *c, uint8_t *into, size_t most)
{
    return take(&c->from_chip, into, most);
}

void chip_close(chip *c)
{
    avr_terminate(c->avr);
    free(c->avr);
    free(c);
}
