#include "etes_link.h"

#define CRC_SEED 0xFFFFu
/* This gives the seed after the zero that a frame's first code byte stands for. */
#define CRC_BEFORE_SEED 0x1E0Cu

ETES_INLINE uint16_t crc_with(uint16_t crc, uint8_t byte)
{
    static const uint16_t TABLE[256] ETES_ROM = ETES_CRC_TABLE;
    return (uint16_t)((uint16_t)(crc << 8) ^ ETES_ROM_U16(TABLE[(uint8_t)(crc >> 8) ^ byte]));
}

void etes_link_init(etes_link *link)
{
    link->received = link->first = link->used = 0u;
    link->distance = 1u;
    link->crc = CRC_BEFORE_SEED;
    link->lent = false;
    link->damaged = link->dropped = 0u;
}

/* COBS: each code byte stands for a zero, and gives the distance to the next code byte. */
uint8_t etes_link_read(etes_link *link, const uint8_t **data, const uint8_t *end)
{
    const uint8_t *next = *data;
    uint8_t size = link->received;
    uint8_t distance = link->distance;
    uint16_t crc = link->crc;
    uint8_t found = 0u;
    do {
        uint8_t byte = *next++;
        if (byte == 0u) {
            if (size > 3u && size < sizeof link->incoming && distance == 1u && crc == 0u) {
                found = (uint8_t)(size - 3u);
            } else if (size != 0u) {
                link->damaged++;
            }
            size = 0u;
            distance = 1u;
            crc = CRC_BEFORE_SEED;
            break;
        }
        if (--distance == 0u) {
            distance = byte;
            byte = 0u;
        }
        if (size < sizeof link->incoming) {
            link->incoming.bytes[size++] = byte;
        }
        crc = crc_with(crc, byte);
    } while (next != end);
    link->received = size;
    link->distance = distance;
    link->crc = crc;
    *data = next;
    return found;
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
ETES_INLINE uint8_t *stuff(uint8_t *code, uint8_t *at, uint8_t byte)
{
    if (byte != 0u) {
        return code;
    }
    *code = (uint8_t)(at - code);
    return at;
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
    uint8_t *code = frame + 1;
    uint8_t *at = frame + 2;
    const uint8_t *end = at + link->sizes[link->first];
    /* A status starts with a zero, which ends any boot text or half a frame before it. */
    const uint8_t *start = *at == ETES_CODE_STATUS ? frame : code;
    uint16_t crc = CRC_SEED;
    frame[0] = 0u;
    do {
        crc = crc_with(crc, *at);
        code = stuff(code, at, *at);
    } while (++at != end);
    at[0] = (uint8_t)(crc >> 8);
    at[1] = (uint8_t)crc;
    at[2] = 0u;
    code = stuff(code, at, at[0]);
    code = stuff(code, at + 1, at[1]);
    *code = (uint8_t)(at + 2 - code);
    *size = (uint8_t)(at + 3 - start);
    return start;
}
