/* The controller of onboard mode: the period estimator, the trigger and parking.
 * It needs no link, and can run by itself:
 *
 *     if (etes_controller_step(&controller, &motion, y)) etes_motion_hold(&motion, controller.u);
 *     etes_motion_advance(&motion);
 */
#ifndef ETES_CONTROLLER_H
#define ETES_CONTROLLER_H

#include "etes_estimator.h"
#include "etes_wire.h"

#if ETES_MODE == ETES_MODE_ONBOARD

typedef struct {
    float u[ETES_INPUTS];
    float G_sent[ETES_INPUTS]; /* G(t_k) */
    float push[ETES_INPUTS];   /* the rate that each limit holds back */
    uint16_t ticks_outside;    /* the tolerance, while parked */
    uint8_t status;            /* ETES_WAITING, ETES_MOVING, ETES_PARKED or ETES_DIVERGED */
    etes_estimator estimator;
} etes_controller;

/* At rest, for a motion at phase 0. It takes time in proportion to the window. */
void etes_controller_init(etes_controller *controller);

/* Take this tick's y (ETES_NAN if it is lost), and return whether controller->u is new. */
bool etes_controller_step(etes_controller *controller, const etes_motion *motion, float y);

#endif
#endif
