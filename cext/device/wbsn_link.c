#include "wbsn_link.h"

#define TOKEN_SIZE 2u

static uint32_t crc32(const uint8_t *bytes, size_t size) {
    static const uint32_t table[256] = WBSN_CRC_TABLE;
    uint32_t crc = 0xFFFFFFFFu;
    for (size_t i = 0; i < size; i++) crc = table[(crc ^ bytes[i]) & 0xFF] ^ crc >> 8;
    return ~crc;
}

static size_t payload_size(const uint8_t *frame) { return wbsn_get_u16(frame + WBSN_AT_LENGTH); }

static uint32_t stated_crc(const uint8_t *frame) {
    return wbsn_get_u32(frame + WBSN_HEADER_SIZE + payload_size(frame));
}

size_t wbsn_seal(uint8_t *frame) {
    size_t body = WBSN_HEADER_SIZE + payload_size(frame);
    frame[0] = WBSN_MAGIC_0;
    frame[1] = WBSN_MAGIC_1;
    frame[WBSN_AT_VERSION] = WBSN_VERSION;
    wbsn_put_u16(frame + WBSN_AT_CHECK, (uint16_t)crc32(frame, WBSN_AT_CHECK));
    wbsn_put_u32(frame + body, crc32(frame, body));
    return body + WBSN_CRC_SIZE;
}

bool wbsn_link_is_possible(const wbsn_port *port, const wbsn_hello *hello) {
    return port->clock_us && !port->lock == !port->unlock && hello->serial[0];
}

void wbsn_link_init(wbsn_link *link, const wbsn_port *port, const wbsn_hello *hello) {
    memset(link, 0, sizeof *link);
    link->port = *port;
    link->hello = *hello;
    link->hello.revision = WBSN_REVISION;
    link->hello_due = true;
}

void wbsn_connected(wbsn_link *link) {
    link->inbox_out = link->inbox_in;
    link->last_size = 0;
    link->hello_due = true;
}

static size_t waiting(const wbsn_link *link) {
    uint16_t in = link->inbox_in;
    return (uint16_t)(in - link->inbox_out);
}

size_t wbsn_receive(wbsn_link *link, const uint8_t *bytes, size_t size) {
    size_t room = WBSN_INBOX_SIZE - waiting(link);
    uint16_t in = link->inbox_in;
    if (size > room) size = room;
    for (size_t i = 0; i < size; i++) link->inbox[in++ % WBSN_INBOX_SIZE] = bytes[i];
    link->inbox_in = in;
    return size;
}

static bool peek(const wbsn_link *link, uint8_t *to, size_t size) {
    uint16_t out = link->inbox_out;
    if (waiting(link) < size) return false;
    for (size_t i = 0; i < size; i++) to[i] = link->inbox[out++ % WBSN_INBOX_SIZE];
    return true;
}

static void drop(wbsn_link *link, size_t size) {
    link->inbox_out = (uint16_t)(link->inbox_out + size);
}

static bool header_is_valid(const uint8_t *frame) {
    return wbsn_get_u16(frame + WBSN_AT_CHECK) == (uint16_t)crc32(frame, WBSN_AT_CHECK) &&
           frame[WBSN_AT_VERSION] == WBSN_VERSION &&
           payload_size(frame) <= WBSN_MAX_COMMAND_PAYLOAD;
}

/* Moves the next intact frame out of the inbox. After damage it resumes at the next byte. */
static bool take_frame(wbsn_link *link, uint8_t *frame) {
    for (; peek(link, frame, WBSN_HEADER_SIZE); drop(link, 1)) {
        if (frame[0] != WBSN_MAGIC_0 || frame[1] != WBSN_MAGIC_1) continue;
        if (header_is_valid(frame)) {
            size_t size = WBSN_FRAME_SIZE(payload_size(frame));
            if (!peek(link, frame, size)) return false;
            if (stated_crc(frame) == crc32(frame, size - WBSN_CRC_SIZE)) {
                drop(link, size);
                return true;
            }
        }
        link->bad_frames++;
    }
    return false;
}

static size_t seal_reply(uint8_t *reply, uint16_t token) {
    wbsn_put_u16(reply + WBSN_HEADER_SIZE, token);
    return wbsn_seal(reply);
}

static size_t put_hello(wbsn_link *link, uint8_t *reply, uint16_t token) {
    link->last_size = 0; /* a new host may reuse the old one's tokens */
    wbsn_put_hello(reply, &link->hello);
    return seal_reply(reply, token);
}

static size_t refuse(const uint8_t *command, uint8_t *reply, uint8_t reason) {
    wbsn_refusal refusal = {.command = command[WBSN_AT_TYPE], .reason = reason};
    wbsn_put_refusal(reply, &refusal);
    return seal_reply(reply, wbsn_get_u16(command + WBSN_HEADER_SIZE));
}

static size_t execute(wbsn_link *link, const wbsn_handler *handler, void *unit,
                      const uint8_t *command, uint8_t *reply) {
    if (!handler || (handler->capability & ~link->hello.capabilities))
        return refuse(command, reply, WBSN_REASON_UNSUPPORTED);
    if (payload_size(command) < handler->size) return refuse(command, reply, WBSN_REASON_TOO_SHORT);

    uint16_t token = wbsn_get_u16(command + WBSN_HEADER_SIZE);
    bool repeated = link->last_size != 0 && link->last_crc == stated_crc(command) &&
                    token == wbsn_get_u16(link->last_reply + WBSN_HEADER_SIZE);
    if (repeated) {
        memcpy(reply, link->last_reply, link->last_size);
        return link->last_size;
    }

    uint8_t reason = handler->run(unit, command, reply);
    if (reason != WBSN_ACCEPTED) return refuse(command, reply, reason);
    size_t size = seal_reply(reply, token);
    if (handler->acts && size <= sizeof link->last_reply) {
        link->last_crc = stated_crc(command);
        link->last_size = size;
        memcpy(link->last_reply, reply, size);
    }
    return size;
}

static const wbsn_handler *find(const wbsn_handler *handlers, size_t count, uint8_t type) {
    for (size_t i = 0; i < count; i++)
        if (handlers[i].type == type) return &handlers[i];
    return NULL;
}

size_t wbsn_link_answer(wbsn_link *link, const wbsn_handler *handlers, size_t handler_count,
                        void *unit, uint8_t *out, size_t room) {
    uint8_t command[WBSN_FRAME_SIZE(WBSN_MAX_COMMAND_PAYLOAD)];
    size_t used = 0;
    if (link->hello_due && room >= WBSN_ANSWER_ROOM) {
        link->hello_due = false;
        used = put_hello(link, out, 0);
    }
    while (room - used >= WBSN_ANSWER_ROOM && take_frame(link, command)) {
        uint8_t type = command[WBSN_AT_TYPE];
        /* Answer only commands. On a line that echoes, answering replies would never end. */
        if (type > WBSN_LAST_COMMAND_TYPE || payload_size(command) < TOKEN_SIZE) continue;
        if (type == WBSN_TYPE_IDENTIFY)
            used += put_hello(link, out + used, wbsn_get_identify(command).token);
        else
            used += execute(link, find(handlers, handler_count, type), unit, command, out + used);
    }
    return used;
}
