/* Arrays in anonymous files, for the adapter's tests. */
#ifndef FIXTURE_H
#define FIXTURE_H

#define _GNU_SOURCE
#include <malloc.h>
#include <stdbool.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#include "check.h"
#include "restripe.h"

enum { MAX_MEMBERS = 256 };

struct shape {
    int level, layout, members, chunk;
};

struct members {
    int fds[MAX_MEMBERS];
    unsigned long long offsets[MAX_MEMBERS];
};

static inline int parity_count(struct shape shape) {
    return shape.level == 6 ? 2 : shape.level != 0;
}

static inline size_t stripe_data(struct shape shape) {
    return (size_t)(shape.members - parity_count(shape)) * (size_t)shape.chunk;
}

/* Exactly `len` bytes, so that valgrind sees an overrun, and aligned for direct I/O. */
static inline char *allocate(size_t len) {
    char *buffer = memalign(4096, len + !len);
    CHECK(buffer != NULL);
    return buffer;
}

static inline char *random_bytes(size_t len) {
    char *buffer = allocate(len);
    for (size_t i = 0; i < len; i++) buffer[i] = (char)(rand() >> 8);
    return buffer;
}

static inline int file_holding(const char *bytes, size_t len) {
    int fd = memfd_create("raidkit-test", 0);
    CHECK(fd >= 0 && write(fd, bytes, len) == (ssize_t)len);
    return fd;
}

static inline char *read_at(int fd, size_t len, off_t offset) {
    char *buffer = allocate(len);
    CHECK(pread(fd, buffer, len, offset) == (ssize_t)len);
    return buffer;
}

static inline bool file_holds(int fd, const char *bytes, size_t len, off_t offset) {
    char *found = read_at(fd, len, offset);
    bool same = memcmp(found, bytes, len) == 0;
    free(found);
    return same;
}

/* Empty members, each with a data offset of its own. */
static inline struct members new_members(struct shape shape) {
    struct members members = {{0}, {0}};
    for (int i = 0; i < shape.members; i++) {
        members.fds[i] = file_holding("", 0);
        members.offsets[i] = 40 * (unsigned)(i % 3);
    }
    return members;
}

static inline void close_members(struct shape shape, const struct members *members) {
    for (int i = 0; i < shape.members; i++) CHECK(close(members->fds[i]) == 0);
}

/* The same members, without those whose bits are set in `missing`. */
static inline struct members without(struct members members, unsigned missing) {
    for (int i = 0; i < 32; i++)
        if (missing >> i & 1) members.fds[i] = -1;
    return members;
}

/* Room for `len` bytes of data and one stripe's parity, which is all that save_stripes gets. */
static inline char *save_buffer(struct shape shape, size_t len) {
    return random_bytes(len + (size_t)(parity_count(shape) * shape.chunk));
}

#define ARRAY(shape, set) \
    (set).fds, (set).offsets, (shape).members, (shape).chunk, (shape).level, (shape).layout

/* mdadm's own restripe.c, compiled with these prefixes. */
__typeof__(geo_map) mdadm_geo_map;
__typeof__(is_ddf) mdadm_is_ddf;
__typeof__(save_stripes) mdadm_save_stripes;
__typeof__(restore_stripes) mdadm_restore_stripes;
__typeof__(xor_blocks) mdadm_xor_blocks;
__typeof__(qsyndrome) mdadm_qsyndrome;
__typeof__(raid6_2data_recov) mdadm_raid6_2data_recov;
__typeof__(raid6_datap_recov) mdadm_raid6_datap_recov;
__typeof__(make_tables) mdadm_make_tables;
__typeof__(ensure_zero_has_size) mdadm_ensure_zero_has_size;
extern uint8_t mdadm_raid6_gflog[256];

#endif
