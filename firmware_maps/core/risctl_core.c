#include "risctl_core.h"

#include <string.h>

#define CRC_START 0xFFFFFFFFUL

#define STEP_BYTES 6u
#define LONGEST_US 0x7FFFFFFFUL

/* An AVR would copy every constant to its small RAM, so there the texts stay in flash. */
#if defined(__MEMX) && !defined(__STRICT_ANSI__)
#define ANYWHERE const __memx
#define IN_FLASH const __flash
#define TEXT(text) (__extension__({ static IN_FLASH char stored[] = text; (ANYWHERE char *)stored; }))
#else
#define ANYWHERE const
#define IN_FLASH const
#define TEXT(text) (text)
#endif

enum { IDLE, PLAYING, STOPPED };

static IN_FLASH char HEX_DIGITS[] = "0123456789ABCDEF";
static IN_FLASH char BASE64[] = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/";
static IN_FLASH char BAD_COMMAND[] = "ERR 2,bad command";
static IN_FLASH char OUT_OF_RANGE[] = "ERR 3,out of range";
static IN_FLASH char NO_BANK[] = "ERR 4,no such bank";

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

static void put_text(risctl_core *core, ANYWHERE char *text)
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

static void put_crc(risctl_core *core, const uint8_t *data, uint32_t size)
{
    put_text(core, TEXT("OK "));
    put_hex(core, crc_of(data, size), 8);
}

/* Each take_ function moves the cursor past what it has read, or returns 0. */

static int take_text(const char **cursor, ANYWHERE char *text)
{
    const char *at = *cursor;
    while (*text)
        if (*at++ != *text++) return 0;
    *cursor = at;
    return 1;
}

static int is_text(const char *cursor, ANYWHERE char *text)
{
    return take_text(&cursor, text) && !*cursor;
}

static int digit_in(IN_FLASH char *digits, char c)
{
    for (int at = 0; digits[at]; at++)
        if (digits[at] == c) return at;
    return -1;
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
    return take_text(cursor, TEXT("ACT")) ? core->active : take_text(cursor, TEXT("SHAD")) ? core->shadow : NULL;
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

static int fits(uint32_t room, uint32_t start, uint32_t count)
{
    return count > 0 && count <= RISCTL_BLOCK && start + count <= room;
}

static void stop_playing(risctl_core *core)
{
    if (core->play.state == PLAYING) core->play.state = STOPPED;
}

static void write_block(risctl_core *core, const char *cursor, uint8_t *memory, uint32_t room)
{
    uint32_t start = 0, count = 0, bits = 0, held = 0;
    if (take_decimal(&cursor, &start) && take_text(&cursor, TEXT(","))) count = base64_size(cursor);
    if (!count || !fits(room, start, count)) {
        put_text(core, count ? OUT_OF_RANGE : BAD_COMMAND);
        return;
    }
    if (memory != core->shadow) stop_playing(core);
    while (count) {
        bits = bits << 6 | (uint32_t)digit_in(BASE64, *cursor++);
        held += 6;
        if (held >= 8) {
            held -= 8;
            memory[start++] = (uint8_t)(bits >> held);
            count--;
        }
    }
    put_text(core, TEXT("OK"));
}

static void read_block(risctl_core *core, const char *cursor)
{
    const uint8_t *bank = take_bank(core, &cursor);
    uint32_t start = 0, count = 0;
    if (!bank || !take_text(&cursor, TEXT(",")) || !take_decimal(&cursor, &start) || !take_text(&cursor, TEXT(",")) ||
        !take_decimal(&cursor, &count) || *cursor) {
        put_text(core, BAD_COMMAND);
    } else if (!fits(core->board.size, start, count)) {
        put_text(core, OUT_OF_RANGE);
    } else {
        put_text(core, TEXT("OK "));
        put_base64(core, bank + start, count);
    }
}

/* The sync output is low while the cells change. After a failure the active registers are driven again. */
static int drive(risctl_core *core, const uint8_t *registers)
{
    if (core->store.sync) core->store.sync(0);
    if (core->board.latch(registers, core->board.size) != 0) {
        (void)core->board.latch(core->active, core->board.size);
        return 0;
    }
    if (core->store.sync) core->store.sync(1);
    return 1;
}

/* Swapping keeps the old registers in the shadow bank, so that a second commit can undo the first.
   Registers that are active already are latched again: the cells may have been powered after the controller. */
static void commit(risctl_core *core, uint32_t crc)
{
    uint8_t *chosen = core->active;
    stop_playing(core);
    if (crc_of(chosen, core->board.size) != crc) {
        chosen = core->shadow;
        if (crc_of(chosen, core->board.size) != crc) {
            put_text(core, NO_BANK);
            return;
        }
    }
    if (!drive(core, chosen)) {
        put_text(core, TEXT("ERR 5,latch failed"));
        return;
    }
    if (chosen != core->active) {
        core->shadow = core->active;
        core->active = chosen;
    }
    put_crc(core, core->active, core->board.size);
}

/* A step of the list is an entry's number (2 bytes) and its dwell in microseconds (4), low bytes first. */
static uint32_t step_part(const risctl_core *core, uint32_t at, int bytes)
{
    uint32_t value = 0;
    while (bytes--) value = value << 8 | core->store.bytes[at + (uint32_t)bytes];
    return value;
}

static void next_step(risctl_core *core)
{
    risctl_play *play = &core->play;
    uint32_t at = play->start + play->done % play->count * STEP_BYTES;
    const uint8_t *entry = core->store.bytes + step_part(core, at, 2) * core->board.size;
    if (!drive(core, entry)) {
        play->state = STOPPED;
        return;
    }
    memcpy(core->active, entry, (size_t)core->board.size);
    play->done++;
    play->due_us += step_part(core, at + 2, 4);
}

static void start_playing(risctl_core *core, const char *cursor)
{
    uint32_t run, start, count, passes, triggered, crc;
    uint32_t *numbers[5];
    numbers[0] = &run, numbers[1] = &start, numbers[2] = &count, numbers[3] = &passes, numbers[4] = &triggered;
    for (int n = 0; n < 5; n++)
        if (!take_decimal(&cursor, numbers[n]) || !take_text(&cursor, TEXT(","))) cursor = "";
    if (!take_hex(&cursor, 8, &crc) || *cursor) {
        put_text(core, BAD_COMMAND);
        return;
    }
    if (!run || !count || !passes || passes > 0xFFFFFFFFUL / count || triggered > 1 || start > core->store.size ||
        count > (core->store.size - start) / STEP_BYTES || !(triggered || core->store.micros)) {
        put_text(core, OUT_OF_RANGE);
        return;
    }
    if (run != core->play.run) { /* a request that is sent again must not start the list again */
        if (crc_of(core->store.bytes, start + count * STEP_BYTES) != crc) {
            put_text(core, NO_BANK);
            return;
        }
        for (uint32_t at = start; at < start + count * STEP_BYTES; at += STEP_BYTES) {
            if (step_part(core, at, 2) >= start / core->board.size || step_part(core, at + 2, 4) > LONGEST_US) {
                put_text(core, OUT_OF_RANGE);
                return;
            }
        }
        memset(&core->play, 0, sizeof core->play);
        core->play.run = run, core->play.start = start, core->play.count = count, core->play.total = count * passes;
        core->play.triggered = (uint8_t)triggered, core->play.state = PLAYING;
    }
    put_text(core, TEXT("OK"));
}

static void put_status(risctl_core *core)
{
    const uint32_t numbers[5] = {core->play.run, core->play.state, core->play.done, core->play.elapsed_us, core->play.late_us};
    put_text(core, TEXT("OK"));
    for (int n = 0; n < 5; n++) {
        put_char(core, n ? ',' : ' ');
        put_decimal(core, numbers[n]);
    }
}

static void execute_book(risctl_core *core, const char *cursor)
{
    uint32_t number = 0, crc = 0;
    if (is_text(cursor, TEXT("STOP"))) {
        stop_playing(core);
        put_text(core, TEXT("OK"));
    } else if (is_text(cursor, TEXT("STAT?"))) {
        put_status(core);
    } else if (take_text(&cursor, TEXT("WRIT "))) {
        write_block(core, cursor, core->store.bytes, core->store.size);
    } else if (take_text(&cursor, TEXT("PLAY "))) {
        start_playing(core, cursor);
    } else if (take_text(&cursor, TEXT("CRC? "))) {
        if (!take_decimal(&cursor, &number) || *cursor) put_text(core, BAD_COMMAND);
        else if (number > core->store.size) put_text(core, OUT_OF_RANGE);
        else put_crc(core, core->store.bytes, number);
    } else if (!take_text(&cursor, TEXT("SEL ")) || !take_decimal(&cursor, &number) || !take_text(&cursor, TEXT(",")) ||
               !take_hex(&cursor, 8, &crc) || *cursor) {
        put_text(core, BAD_COMMAND);
    } else if (number >= core->store.size / core->board.size) {
        put_text(core, OUT_OF_RANGE);
    } else {
        memcpy(core->shadow, core->store.bytes + number * core->board.size, (size_t)core->board.size);
        commit(core, crc);
    }
}

static void execute(risctl_core *core, const char *cursor)
{
    if (is_text(cursor, TEXT("SYST:INFO?"))) {
        put_text(core, TEXT("OK 1,"));
        put_text(core, core->board.map_id);
        put_char(core, ',');
        put_decimal(core, core->board.size);
        put_char(core, ',');
        put_decimal(core, RISCTL_BLOCK);
        put_char(core, ',');
        put_text(core, core->board.serial);
    } else if (is_text(cursor, TEXT("SYST:FEAT?"))) {
        put_text(core, TEXT("OK "));
        put_decimal(core, core->store.size);
        put_text(core, core->store.micros ? TEXT(",1") : TEXT(",0"));
    } else if (take_text(&cursor, TEXT("BOOK:"))) {
        execute_book(core, cursor);
    } else if (is_text(cursor, TEXT("MEM:COPY"))) {
        memcpy(core->shadow, core->active, (size_t)core->board.size);
        put_text(core, TEXT("OK"));
    } else if (take_text(&cursor, TEXT("MEM:WRIT "))) {
        write_block(core, cursor, core->shadow, core->board.size);
    } else if (take_text(&cursor, TEXT("MEM:READ? "))) {
        read_block(core, cursor);
    } else if (take_text(&cursor, TEXT("MEM:CRC? "))) {
        const uint8_t *bank = take_bank(core, &cursor);
        if (bank && !*cursor) put_crc(core, bank, core->board.size);
        else put_text(core, BAD_COMMAND);
    } else {
        uint32_t crc = 0;
        if (take_text(&cursor, TEXT("MEM:COMM ")) && take_hex(&cursor, 8, &crc) && !*cursor) commit(core, crc);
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
    if (!take_hex(&cursor, 4, tag) || !take_text(&cursor, TEXT(" "))) return NULL;
    if (!take_text(&checksum, TEXT("*")) || !take_hex(&checksum, 8, &crc)) return NULL;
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
        else put_text(core, TEXT("ERR 1,damaged"));
        core->board.put('*');
        put_hex(core, ~core->sent_crc, 8);
        put_char(core, '\n');
    } else if (asks_identity(core)) {
        put_text(core, TEXT("risctl,"));
        put_text(core, core->board.map_id);
        put_char(core, ',');
        put_text(core, core->board.serial);
        put_text(core, TEXT(",1\n"));
    }
}

void risctl_init(risctl_core *core, const risctl_board *board) { risctl_init_from(core, board, 0); }

void risctl_init_from(risctl_core *core, const risctl_board *board, void (*power_on)(uint8_t *registers))
{
    memset(core, 0, sizeof *core);
    memset(board->banks, 0, 2 * (size_t)board->size);
    core->board = *board;
    core->active = board->banks;
    core->shadow = board->banks + board->size;
    if (power_on) power_on(core->active), power_on(core->shadow);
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

void risctl_attach_store(risctl_core *core, const risctl_store *store)
{
    core->store = *store;
    if (store->size) memset(store->bytes, 0, (size_t)store->size);
}

/* Times are counted from the first switch, so a late one does not delay those after it. */
void risctl_poll(risctl_core *core)
{
    risctl_play *play = &core->play;
    uint32_t elapsed_us, late_us;
    if (play->state != PLAYING || play->triggered) return;
    if (!play->done) play->started_us = core->store.micros();
    elapsed_us = core->store.micros() - play->started_us;
    late_us = elapsed_us - play->due_us;
    if (late_us > LONGEST_US) return; /* not yet due */
    play->elapsed_us = elapsed_us;
    if (late_us > play->late_us) play->late_us = late_us;
    if (play->done == play->total) play->state = IDLE;
    else next_step(core);
}

void risctl_trigger(risctl_core *core)
{
    risctl_play *play = &core->play;
    if (play->state != PLAYING || !play->triggered) return;
    if (core->store.micros) {
        if (!play->done) play->started_us = core->store.micros();
        play->elapsed_us = core->store.micros() - play->started_us;
    }
    next_step(core);
    if (play->done == play->total) play->state = IDLE;
}
