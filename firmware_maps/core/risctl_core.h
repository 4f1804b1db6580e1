/* The board's side of the risctl protocol (docs/protocol.md). C99, no heap, no stdio. */
#ifndef RISCTL_CORE_H
#define RISCTL_CORE_H

#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

/* The most register bytes in one request. Larger blocks are faster, and need 4/3 as much RAM. */
#ifndef RISCTL_BLOCK
#ifdef __AVR__
#define RISCTL_BLOCK 96
#else
#define RISCTL_BLOCK 768
#endif
#endif
#define RISCTL_LINE ((RISCTL_BLOCK + 2) / 3 * 4 + 40)

/* What the board supplies. The two strings are printable ASCII without a comma or an @. */
typedef struct {
    const char *map_id;          /* RISCTL_MAP_ID from `risctl maps export` */
    const char *serial;
    uint32_t size;               /* RISCTL_MAP_BYTES */
    uint8_t *banks;              /* 2 * size bytes */
    void (*put)(uint8_t byte);   /* send one byte to the host */
    int (*latch)(const uint8_t *registers, uint32_t size); /* drive the hardware; 0 if that worked */
} risctl_board;

/* Optional: memory for stored beams, and what it takes to play them. Either function may be NULL. */
typedef struct {
    uint8_t *bytes;              /* RISCTL_MAP_BYTES for each beam, and 6 more to play it */
    uint32_t size;
    uint32_t (*micros)(void);    /* a free-running clock */
    void (*sync)(int level);     /* an output for the instrument: 0 before the cells change, 1 after */
} risctl_store;

typedef struct {
    uint32_t run, start, count, total, done, started_us, due_us, elapsed_us, late_us;
    uint8_t triggered, state;
} risctl_play;

typedef struct {
    risctl_board board;
    risctl_store store;
    risctl_play play;
    uint8_t *active, *shadow;
    uint32_t sent_crc;
    size_t length;
    int overflow;
    char line[RISCTL_LINE + 1];
} risctl_core;

/* Clears both banks, and latches the zeros. */
void risctl_init(risctl_core *core, const risctl_board *board);

/* The same, but `power_on` fills the cleared banks first. Pass the risctl_power_on of risctl_map.h. */
void risctl_init_from(risctl_core *core, const risctl_board *board, void (*power_on)(uint8_t *registers));

/* Call with each byte from the host. Replies and latches happen inside this call. */
void risctl_feed(risctl_core *core, uint8_t byte);

/* Call after risctl_init to let the host store beams. */
void risctl_attach_store(risctl_core *core, const risctl_store *store);

/* With a store, call these from the main loop, not from an interrupt: the first as often as possible,
   the second once for each edge of the trigger. */
void risctl_poll(risctl_core *core);
void risctl_trigger(risctl_core *core);

#ifdef __cplusplus
}
#endif

#endif
