/* An ocssd app that counts the lines in a block. Build it with:
 *
 *   clang --target=wasm32 -O2 -mbulk-memory -nostdlib -Wl,--no-entry -o app.wasm app.c
 */
#include "ssd.h"

enum { COUNT_LINES, SEND_TOTAL };

static char block[4096];
/* It lasts from call to call, and each SPU has its own. */
static uint64_t total;

uint32_t handle(uint32_t rpc, uint64_t argument) {
    if (rpc == SEND_TOTAL)
        return ssd_send(&total, sizeof total);
    if (rpc != COUNT_LINES || ssd_read(argument, 1, block) != 0) {
        ssd_print_literal("no such RPC, or no such block");
        return UINT32_MAX;
    }
    uint32_t lines = 0;
    for (uint32_t at = 0, bytes = ssd_block_bytes(); at < bytes; at++)
        lines += block[at] == '\n';
    total += lines;
    ssd_print_literal("counted");
    return lines;
}
