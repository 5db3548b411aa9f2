/* The C core as a process, so that it can run under the sanitizers: requests on standard input,
 * and after each the device's state and output on standard output. See support/c_core.py. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "etes.h"

static uint8_t output[1u << 22];
static uint32_t output_size;
static bool line_blocked;

static void *take(size_t size)
{
    void *data = malloc(size); /* of just this size, so that reading past it is caught */
    if (data == NULL || fread(data, 1u, size, stdin) != size) {
        abort();
    }
    return data;
}

static void drain(etes_device *device)
{
    const uint8_t *frame;
    uint8_t size;
    while (!line_blocked && (frame = etes_transmit(device, &size)) != NULL) {
        memcpy(output + output_size, frame, size);
        output_size += size;
    }
}

static void answer(const etes_device *d)
{
    const uint32_t numbers[] = {d->state,        d->reason,       d->tick,
                                d->link.damaged, d->link.dropped, output_size};
    fwrite(numbers, sizeof numbers, 1u, stdout);
    fwrite(d->motion.theta, sizeof d->motion.theta, 1u, stdout);
    fwrite(d->motion.theta_hat, sizeof d->motion.theta_hat, 1u, stdout);
    fwrite(d->motion.u, sizeof d->motion.u, 1u, stdout);
    fwrite(output, 1u, output_size, stdout);
    fflush(stdout);
    output_size = 0u;
}

int main(void)
{
    etes_device *device = malloc(sizeof *device);
    uint32_t request[2];
    while (device != NULL && fread(request, sizeof request, 1u, stdin) == 1u) {
        const uint32_t number = request[1];
        if (request[0] == 'b') {
            memset(device, 0xA5, sizeof *device);
            etes_boot(device, (uint8_t)number);
        } else if (request[0] == 'l') {
            line_blocked = number != 0u;
        } else if (request[0] == 'r') {
            uint8_t *data = take(number);
            etes_receive(device, data, number);
            free(data);
        } else {
            float *y = take(number * sizeof *y);
            for (uint32_t k = 0u; k < number; k++) {
                etes_tick(device, y[k]);
                drain(device);
            }
            free(y);
        }
        drain(device);
        answer(device);
    }
    free(device);
    return 0;
}
