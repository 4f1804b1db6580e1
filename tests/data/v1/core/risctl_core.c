#include "risctl_core.h"

#include <string.h>

#define CRC_START 0xFFFFFFFFUL

static const char HEX_DIGITS[] = "0123456789ABCDEF";
static const char BASE64[] = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/";
static const char BAD_COMMAND[] = "ERR 2,bad command";
static const char OUT_OF_RANGE[] = "ERR 3,out of range";

static uint32_t crc_step(uint32_t crc, uint8_t byte)
{
    crc ^= byte;
    for (int bit = 0; bit < 8; bit++) crc = (crc & 1u) ? (crc >> 1) ^ 0xEDB88320UL : crc >> 1;
    return crc;
}

static uint32_t crc_of(const void *data, uint32_t size)
{
    uint32_t crc = CRC_START;
    for (uint32_t at = 0; at < size; at++) crc = crc_step(crc, ((const uint8_t *)data)[at]);
    return ~crc;
}

/* Replies are sent as they are made, with a running checksum. */

static void put_char(risctl_core *core, char c)
{
    core->sent_crc = crc_step(core->sent_crc, (uint8_t)c);
    core->board.put((uint8_t)c);
}

static void put_text(risctl_core *core, const char *text)
{
    while (*text) put_char(core, *text++);
}

static void put_hex(risctl_core *core, uint32_t value, int digits)
{
    while (digits--) put_char(core, HEX_DIGITS[(value >> (4 * digits)) & 15u]);
}

static void put_decimal(risctl_core *core, uint32_t value)
{
    uint32_t place = 1;
    while (value / place >= 10) place *= 10;
    for (; place; place /= 10) put_char(core, HEX_DIGITS[value / place % 10]);
}

static void put_base64(risctl_core *core, const uint8_t *data, uint32_t size)
{
    for (uint32_t at = 0; at < size; at += 3) {
        uint32_t group = 0, left = size - at;
        for (uint32_t n = 0; n < 3; n++) group = group << 8 | (n < left ? data[at + n] : 0u);
        for (uint32_t n = 0; n < 4; n++) put_char(core, n <= left ? BASE64[(group >> (18 - 6 * n)) & 63u] : '=');
    }
}

static void put_crc(risctl_core *core, const uint8_t *bank)
{
    put_text(core, "OK ");
    put_hex(core, crc_of(bank, core->board.size), 8);
}

/* Each take_ function moves the cursor past what it has read, or returns 0. */

static int take_text(const char **cursor, const char *text)
{
    size_t length = strlen(text);
    if (strncmp(*cursor, text, length) != 0) return 0;
    *cursor += length;
    return 1;
}

static int digit_in(const char *digits, char c)
{
    const char *found = c ? strchr(digits, c) : NULL;
    return found ? (int)(found - digits) : -1;
}

static int take_hex(const char **cursor, int digits, uint32_t *value)
{
    for (*value = 0; digits--; ++*cursor) {
        int digit = digit_in(HEX_DIGITS, **cursor);
        if (digit < 0) return 0;
        *value = *value << 4 | (uint32_t)digit;
    }
    return 1;
}

static int take_decimal(const char **cursor, uint32_t *value)
{
    int digits = 0;
    for (*value = 0; digits < 9 && **cursor >= '0' && **cursor <= '9'; digits++)
        *value = *value * 10 + (uint32_t)(*(*cursor)++ - '0');
    return digits;
}

static const uint8_t *take_bank(const risctl_core *core, const char **cursor)
{
    return take_text(cursor, "ACT") ? core->active : take_text(cursor, "SHAD") ? core->shadow : NULL;
}

/* The number of bytes that base64 text holds, or 0 if it is not base64. */
static uint32_t base64_size(const char *text)
{
    uint32_t digits = 0, padding = 0;
    while (digit_in(BASE64, text[digits]) >= 0) digits++;
    while (padding < 2 && text[digits + padding] == '=') padding++;
    if (text[digits + padding] || (digits + padding) % 4 || !digits) return 0;
    return (digits + padding) / 4 * 3 - padding;
}

static int fits(const risctl_core *core, uint32_t start, uint32_t count)
{
    return count > 0 && count <= RISCTL_BLOCK && start + count <= core->board.size;
}

static void write_block(risctl_core *core, const char *cursor)
{
    uint32_t start = 0, count = 0, bits = 0, held = 0;
    if (take_decimal(&cursor, &start) && take_text(&cursor, ",")) count = base64_size(cursor);
    if (!count || !fits(core, start, count)) {
        put_text(core, count ? OUT_OF_RANGE : BAD_COMMAND);
        return;
    }
    while (count) {
        bits = bits << 6 | (uint32_t)digit_in(BASE64, *cursor++);
        held += 6;
        if (held >= 8) {
            held -= 8;
            core->shadow[start++] = (uint8_t)(bits >> held);
            count--;
        }
    }
    put_text(core, "OK");
}

static void read_block(risctl_core *core, const char *cursor)
{
    const uint8_t *bank = take_bank(core, &cursor);
    uint32_t start = 0, count = 0;
    if (!bank || !take_text(&cursor, ",") || !take_decimal(&cursor, &start) || !take_text(&cursor, ",") ||
        !take_decimal(&cursor, &count) || *cursor) {
        put_text(core, BAD_COMMAND);
    } else if (!fits(core, start, count)) {
        put_text(core, OUT_OF_RANGE);
    } else {
        put_text(core, "OK ");
        put_base64(core, bank + start, count);
    }
}

/* Swapping keeps the old registers in the shadow bank, so that a second commit can undo the first. */
static void commit(risctl_core *core, uint32_t crc)
{
    if (crc_of(core->active, core->board.size) != crc) {
        uint8_t *staged = core->shadow;
        if (crc_of(staged, core->board.size) != crc) {
            put_text(core, "ERR 4,no such bank");
            return;
        }
        if (core->board.latch(staged, core->board.size) != 0) {
            (void)core->board.latch(core->active, core->board.size);
            put_text(core, "ERR 5,latch failed");
            return;
        }
        core->shadow = core->active;
        core->active = staged;
    }
    put_crc(core, core->active);
}

static void execute(risctl_core *core, const char *cursor)
{
    if (strcmp(cursor, "SYST:INFO?") == 0) {
        put_text(core, "OK 1,");
        put_text(core, core->board.map_id);
        put_char(core, ',');
        put_decimal(core, core->board.size);
        put_char(core, ',');
        put_decimal(core, RISCTL_BLOCK);
        put_char(core, ',');
        put_text(core, core->board.serial);
    } else if (strcmp(cursor, "MEM:COPY") == 0) {
        memcpy(core->shadow, core->active, (size_t)core->board.size);
        put_text(core, "OK");
    } else if (take_text(&cursor, "MEM:WRIT ")) {
        write_block(core, cursor);
    } else if (take_text(&cursor, "MEM:READ? ")) {
        read_block(core, cursor);
    } else if (take_text(&cursor, "MEM:CRC? ")) {
        const uint8_t *bank = take_bank(core, &cursor);
        if (bank && !*cursor) put_crc(core, bank);
        else put_text(core, BAD_COMMAND);
    } else {
        uint32_t crc = 0;
        if (take_text(&cursor, "MEM:COMM ") && take_hex(&cursor, 8, &crc) && !*cursor) commit(core, crc);
        else put_text(core, BAD_COMMAND);
    }
}

/* The body of a whole and undamaged request, or NULL. */
static const char *unframe(risctl_core *core, uint32_t *tag)
{
    const char *cursor = core->line + 1, *checksum;
    uint32_t crc = 0;
    size_t star;
    if (core->overflow || core->length < 15) return NULL;
    star = core->length - 9;
    checksum = core->line + star;
    for (size_t at = 0; at < star; at++)
        if (core->line[at] < ' ' || core->line[at] > '~') return NULL;
    if (!take_hex(&cursor, 4, tag) || !take_text(&cursor, " ")) return NULL;
    if (!take_text(&checksum, "*") || !take_hex(&checksum, 8, &crc)) return NULL;
    if (crc != crc_of(core->line, (uint32_t)star)) return NULL;
    core->line[star] = '\0';
    return cursor;
}

static int asks_identity(const risctl_core *core)
{
    const char *line = core->line;
    return core->length == 5 && line[0] == '*' && (line[1] | 32) == 'i' && (line[2] | 32) == 'd' &&
           (line[3] | 32) == 'n' && line[4] == '?';
}

static void end_of_line(risctl_core *core)
{
    if (core->length && core->line[core->length - 1] == '\r') core->length--;
    core->line[core->length] = '\0';
    if (core->line[0] == '@') {
        uint32_t tag = 0;
        const char *body = unframe(core, &tag);
        core->sent_crc = CRC_START;
        put_char(core, '@');
        put_hex(core, body ? tag : 0, 4);
        put_char(core, ' ');
        if (body) execute(core, body);
        else put_text(core, "ERR 1,damaged");
        core->board.put('*');
        put_hex(core, ~core->sent_crc, 8);
        put_char(core, '\n');
    } else if (asks_identity(core)) {
        put_text(core, "risctl,");
        put_text(core, core->board.map_id);
        put_char(core, ',');
        put_text(core, core->board.serial);
        put_text(core, ",1\n");
    }
}

void risctl_init(risctl_core *core, const risctl_board *board)
{
    memset(core, 0, sizeof *core);
    memset(board->banks, 0, 2 * (size_t)board->size);
    core->board = *board;
    core->active = board->banks;
    core->shadow = board->banks + board->size;
    (void)board->latch(core->active, board->size);
}

void risctl_feed(risctl_core *core, uint8_t byte)
{
    if (byte == '\n') end_of_line(core);
    if (byte == '\n' || byte == '@') { /* an @ starts a request, whatever was left of the one before */
        core->length = 0;
        core->overflow = 0;
    }
    if (byte == '\n') return;
    if (core->length < RISCTL_LINE) core->line[core->length++] = (char)byte;
    else core->overflow = 1;
}
