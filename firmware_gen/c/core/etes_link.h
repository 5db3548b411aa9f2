/* Frames on a byte stream: COBS(message + CRC-16/CCITT-FALSE, high byte first), then a zero. */
#ifndef ETES_LINK_H
#define ETES_LINK_H

#include "etes_platform.h"
#include "etes_tables.h"
#include "etes_wire.h"

/* Each frame is framed where it lies: [0] [COBS] message [CRC] [CRC] [0]. */
#pragma pack(push, 1)
typedef union {
    struct {
        uint8_t head[2];
        etes_to_host message;
    } as;
    uint8_t bytes[sizeof(etes_to_host) + 5u];
} etes_outgoing;

typedef union {
    struct {
        uint8_t head;
        etes_to_device message;
    } as;
    uint8_t bytes[sizeof(etes_to_device) + 4u];
} etes_incoming;
#pragma pack(pop)

typedef struct {
    uint8_t received; /* bytes since the last zero; a frame that fills `incoming` is too long */
    uint8_t distance; /* to the next of their code bytes */
    uint16_t crc;     /* of those bytes */
    uint8_t first;    /* the oldest slot in use */
    uint8_t used;     /* slots queued or lent */
    bool lent;        /* whether the port has the oldest */
    uint16_t damaged; /* frames that came in too long or failed their CRC */
    uint16_t dropped; /* frames that found the queue full */
    uint8_t sizes[ETES_QUEUE_FRAMES];
    etes_incoming incoming;
    etes_outgoing queue[ETES_QUEUE_FRAMES];
} etes_link;

void etes_link_init(etes_link *link);

/* Take the bytes before the next zero. Return where that zero is, or `end` if there is none. */
const uint8_t *etes_link_read(etes_link *link, const uint8_t *data, const uint8_t *end);

/* A zero has come. Return the size of the message now in link->incoming, or 0 if none is sound. */
uint8_t etes_link_end_frame(etes_link *link);

/* Queue a message for the caller to fill in at once. NULL if the queue is full. */
etes_to_host *etes_link_queue(etes_link *link, uint8_t code, uint8_t size);

/* Free the frame that was last given out, and frame the next. NULL if there is none. */
const uint8_t *etes_link_next(etes_link *link, uint8_t *size);

#endif
