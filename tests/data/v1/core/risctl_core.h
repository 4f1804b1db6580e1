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

typedef struct {
    risctl_board board;
    uint8_t *active, *shadow;
    uint32_t sent_crc;
    size_t length;
    int overflow;
    char line[RISCTL_LINE + 1];
} risctl_core;

/* Clears both banks, and latches the zeros. */
void risctl_init(risctl_core *core, const risctl_board *board);

/* Call with each byte from the host. Replies and latches happen inside this call. */
void risctl_feed(risctl_core *core, uint8_t byte);

#ifdef __cplusplus
}
#endif

#endif
