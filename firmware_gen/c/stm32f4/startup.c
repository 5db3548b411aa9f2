/* From reset to main(). */
#include "board.h"

/* Set by link.ld. */
extern uint32_t stack_top[], data_in_flash[], data_start[], data_end[], bss_start[], bss_end[];

void reset_handler(void);

/* A fault stops the loop, and the watchdog then resets the chip. */
static void halt(void)
{
    for (;;) {
    }
}

__attribute__((weak)) void usart1_handler(void)
{
    halt();
}

#define IRQ(number) (15u + (number))

__attribute__((section(".vectors"), used)) static const struct {
    uint32_t *stack;
    void (*handlers[IRQ(USART2_IRQ) + 1u])(void);
} VECTORS = {
    .stack = stack_top,
    .handlers = {
        reset_handler, halt, halt, halt, halt, halt,
        [14] = systick_handler,
        [IRQ(USART1_IRQ)] = usart1_handler,
        [IRQ(USART2_IRQ)] = usart2_handler,
    },
};

/* Apart from reset_handler, so that no float register is touched before the FPU is on. */
__attribute__((noinline)) static void start(void)
{
    const uint32_t *from = data_in_flash;
    for (volatile uint32_t *to = data_start; (uintptr_t)to < (uintptr_t)data_end; to++) {
        *to = *from++;
    }
    for (volatile uint32_t *to = bss_start; (uintptr_t)to < (uintptr_t)bss_end; to++) {
        *to = 0u;
    }
    __asm__ volatile("" ::: "memory");
    (void)main();
}

void reset_handler(void)
{
    SCB_VTOR = (uint32_t)(uintptr_t)&VECTORS;
    SCB_CPACR |= SCB_CPACR_FPU;
    __asm__ volatile("dsb\n\tisb" ::: "memory");
    start();
}
