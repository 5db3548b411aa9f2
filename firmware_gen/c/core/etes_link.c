#include "etes_link.h"

#define CRC_SEED 0xFFFFu
/* This gives the seed after the zero that a frame's first code byte stands for. */
#define CRC_BEFORE_SEED 0x1E0Cu

ETES_INLINE uint16_t crc_with(uint16_t crc, uint8_t byte)
{
    static const uint16_t TABLE[256] ETES_ROM = ETES_CRC_TABLE;
    return (uint16_t)((uint16_t)(crc << 8) ^ ETES_ROM_U16(TABLE[(uint8_t)(crc >> 8) ^ byte]));
}

ETES_INLINE void await_frame(etes_link *link)
{
    link->received = 0u;
    link->distance = 1u;
    link->crc = CRC_BEFORE_SEED;
}

void etes_link_init(etes_link *link)
{
    await_frame(link);
    link->first = link->used = 0u;
    link->lent = false;
    link->damaged = link->dropped = 0u;
}

/* COBS: each code byte stands for a zero, and gives the distance to the next code byte. */
ETES_OUT_OF_LINE const uint8_t *etes_link_read(etes_link *link, const uint8_t *data,
                                               const uint8_t *end)
{
    uint8_t room = (uint8_t)(sizeof link->incoming - link->received);
    uint8_t *into = link->incoming.bytes + link->received;
    uint8_t distance = link->distance;
    uint16_t crc = link->crc;
    for (; data != end; data++) {
        uint8_t byte = *data;
        if (byte == 0u) {
            break;
        }
        if (--distance == 0u) {
            distance = byte;
            byte = 0u;
        }
        if (room != 0u) {
            room--;
            *into++ = byte;
        }
        crc = crc_with(crc, byte);
    }
    link->received = (uint8_t)(sizeof link->incoming - room);
    link->distance = distance;
    link->crc = crc;
    return data;
}

uint8_t etes_link_end_frame(etes_link *link)
{
    const uint8_t size = link->received;
    const bool sound =
        size > 3u && size < sizeof link->incoming && link->distance == 1u && link->crc == 0u;
    await_frame(link);
    if (sound) {
        return (uint8_t)(size - 3u);
    }
    if (size != 0u) {
        link->damaged++;
    }
    return 0u;
}

etes_to_host *etes_link_queue(etes_link *link, uint8_t code, uint8_t size)
{
    if (link->used == ETES_QUEUE_FRAMES) {
        link->dropped++;
        return NULL;
    }
    const uint8_t slot = (uint8_t)((uint8_t)(link->first + link->used++) % ETES_QUEUE_FRAMES);
    link->sizes[slot] = size;
    link->queue[slot].as.message.code = code;
    return &link->queue[slot].as.message;
}

/* COBS: a zero takes the place of the next code byte, and the last one learns the distance. */
ETES_INLINE uint8_t *stuff(uint8_t *code, uint8_t *at)
{
    if (*at != 0u) {
        return code;
    }
    *code = (uint8_t)(at - code);
    return at;
}

/* Make a frame of the message that follows `code`, where it lies. */
static ETES_OUT_OF_LINE void seal(uint8_t *code, uint8_t size)
{
    uint8_t *at = code;
    uint16_t crc = CRC_SEED;
    do {
        crc = crc_with(crc, *++at);
        code = stuff(code, at);
    } while (--size != 0u);
    *++at = (uint8_t)(crc >> 8);
    code = stuff(code, at);
    *++at = (uint8_t)crc;
    code = stuff(code, at);
    *++at = 0u;
    *code = (uint8_t)(at - code);
}

/* Framing waits until the line is ready, which spreads the work of a burst over several ticks. */
const uint8_t *etes_link_next(etes_link *link, uint8_t *size)
{
    if (link->lent) {
        link->first = (uint8_t)((uint8_t)(link->first + 1u) % ETES_QUEUE_FRAMES);
        link->used--;
    }
    link->lent = link->used != 0u;
    if (!link->lent) {
        *size = 0u;
        return NULL;
    }
    uint8_t *frame = link->queue[link->first].bytes;
    const uint8_t length = link->sizes[link->first];
    /* A status starts with a zero, which ends any boot text or half a frame before it. */
    const bool status = frame[2] == ETES_CODE_STATUS;
    frame[0] = 0u;
    seal(frame + 1, length);
    *size = (uint8_t)(length + (status ? 5u : 4u));
    return status ? frame : frame + 1;
}
