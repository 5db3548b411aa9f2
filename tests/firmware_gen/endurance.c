/* 1e8 ticks of the integrator, then as many of the controller in a noisy loop. It prints theta_hat
 * and theta after the first; and after the second theta_hat, G_hat and the window's y. */
#include <stdio.h>

#include "etes.h"

#define TICKS 100000003ul

static void print(const float *values, size_t count)
{
    for (size_t i = 0u; i < count; i++) {
        printf("%.9g ", (double)values[i]);
    }
    printf("\n");
}

int main(void)
{
    static etes_motion motion;
    static etes_controller controller;
    const float u[ETES_INPUTS] = {1e-3f, -1e-5f};
    uint32_t random = 1u;

    etes_motion_init(&motion);
    etes_motion_hold(&motion, u);
    for (uint32_t k = 0u; k < TICKS; k++) {
        etes_motion_advance(&motion);
    }
    print(motion.theta_hat, ETES_INPUTS);
    print(motion.theta, ETES_INPUTS);

    etes_motion_init(&motion);
    etes_controller_init(&controller);
    for (uint32_t k = 0u; k < TICKS; k++) {
        const float a = motion.theta[0] - 999.5f;
        const float b = motion.theta[1] - 4.0f;
        random = random * 1664525u + 1013904223u;
        const float noise = 4e-12f * (float)random;
        const float y = 100.0f + 50.0f * a * a + 30.0f * a * b + 10.0f * b * b + noise;
        if (etes_controller_step(&controller, &motion, y)) {
            etes_motion_hold(&motion, controller.u);
        }
        etes_motion_advance(&motion);
    }
    print(motion.theta_hat, ETES_INPUTS);
    print(controller.estimator.G_hat, ETES_INPUTS);
    print(controller.estimator.ring, ETES_WINDOW);
    return 0;
}
