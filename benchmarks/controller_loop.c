/* The C controller over recorded samples, as a device would run it. */
#include "etes_controller.h"

static etes_controller controller;
static etes_motion motion;

long run(const float *y, long count)
{
    long events = 0;
    etes_motion_init(&motion);
    etes_controller_init(&controller);
    for (long k = 0; k < count; k++) {
        if (etes_controller_step(&controller, &motion, y[k])) {
            etes_motion_hold(&motion, controller.u);
            events++;
        }
        etes_motion_advance(&motion);
    }
    return events;
}
