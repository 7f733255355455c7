/* What an ocssd app can ask of its drive. It has no C library.
 *
 * Unless a comment says otherwise, a function gives 0, or else an NVMe status as Linux prints it.
 * A pointer outside the app's memory stops the app.
 */
#ifndef SSD_H
#define SSD_H

#include <stdint.h>

#define SSD_IMPORT(name) __attribute__((import_module("ssd"), import_name(name)))

/* The app defines this. What it returns is the command's result. */
__attribute__((export_name("handle"))) uint32_t handle(uint32_t rpc, uint64_t argument);

/* Up to 512 KiB of the command's namespace, with the rights of the command's queue. A write is
 * durable only after a flush. */
SSD_IMPORT("read") int ssd_read(uint64_t lba, uint32_t blocks, void *to);
SSD_IMPORT("write") int ssd_write(uint64_t lba, uint32_t blocks, const void *from);
SSD_IMPORT("flush") int ssd_flush(void);
/* Gives what a write would for its place, and fails the command as that would. */
SSD_IMPORT("may_write") int ssd_may_write(uint64_t lba, uint32_t blocks);
/* 512 or 4096. */
SSD_IMPORT("block_bytes") uint32_t ssd_block_bytes(void);

/* The next bytes of the caller's data, or of the reply. They move all or none. */
SSD_IMPORT("receive") int ssd_receive(void *to, uint32_t bytes);
SSD_IMPORT("send") int ssd_send(const void *from, uint32_t bytes);
/* The bytes that are left to receive. */
SSD_IMPORT("length") uint32_t ssd_length(void);

/* Runs a handler of an app, or with 0 of this one, on an SPU. That receives `data`, and what it
 * sends replaces it. Gives its result, or a status below zero. */
SSD_IMPORT("call")
int64_t ssd_call(uint32_t app, uint32_t spu, uint32_t rpc, uint64_t argument, void *data,
                 uint32_t bytes);
/* The number of this SPU, and how many there are. */
SSD_IMPORT("spu") uint32_t ssd_spu(void);
SSD_IMPORT("spus") uint32_t ssd_spus(void);

/* A line for the trace. */
SSD_IMPORT("print") int ssd_print(const char *text, uint32_t bytes);
#define ssd_print_literal(text) ssd_print(text, sizeof(text) - 1)

#endif
