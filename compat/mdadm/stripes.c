/*
 * mdadm's stripe functions, over raidkit's layouts and kernels.
 *
 * A stripe lies in memory in block order: its data as in the array, then P, then Q. mdadm
 * opens members with O_DIRECT, so every transfer is whole chunks of an aligned buffer.
 */
#define _POSIX_C_SOURCE 200809L
#define _FILE_OFFSET_BITS 64
#include "restripe.h"

#include <errno.h>
#include <raidkit.h>
#include <stdarg.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

enum { MAX_KERNEL_BLOCKS = 255 + 2, DIRECT_IO_ALIGNMENT = 4096 };
enum { FAILED = -1, NO_MEMORY = -2, PARTIAL_STRIPE = -3 };

struct array {
    raidkit_geometry geometry;
    size_t chunk, data_count, parity_count;
    size_t stripe_data; /* bytes of data in a stripe */
    const int *fds;
    const unsigned long long *offsets;
};

/* Where one block of a stripe lies on disk, and among the kernels' arguments. */
struct place {
    size_t member, position;
};

__attribute__((format(printf, 2, 3))) static int fail(int result, const char *format, ...)
{
    va_list arguments;

    va_start(arguments, format);
    fputs("raidkit: ", stderr);
    vfprintf(stderr, format, arguments);
    fputc('\n', stderr);
    va_end(arguments);
    return result;
}

static raidkit_geometry geometry_of(int raid_disks, int chunk_size, int level, int layout)
{
    return (raidkit_geometry){
        .size = sizeof(raidkit_geometry),
        .level = level,
        .layout = (uint32_t)layout,
        .members = (size_t)raid_disks,
        .chunk = chunk_size > 0 ? (uint64_t)chunk_size : 0,
    };
}

static int parity_count_of(int level)
{
    return level == 6 ? 2 : level == 0 ? 0 : 1;
}

int geo_map(int block, unsigned long long stripe, int raid_disks, int level, int layout)
{
    raidkit_geometry geometry = geometry_of(raid_disks, 1, level, layout);
    long long data_count = (long long)raid_disks - parity_count_of(level);
    long long index = block < 0 ? data_count - 1 - block : block;
    size_t member;

    if (block >= data_count ||
        raidkit_layout_block(&geometry, stripe, (size_t)index, &member, NULL) != RAIDKIT_OK)
        return -1;
    return (int)member;
}

int is_ddf(int layout)
{
    return layout >= RAIDKIT_LAYOUT_DDF_ZERO_RESTART && layout <= RAIDKIT_LAYOUT_DDF_N_CONTINUE;
}

static int describe(struct array *array, raidkit_geometry geometry, const int *fds,
                    const unsigned long long *offsets)
{
    raidkit_status status = raidkit_layout_block(&geometry, 0, 0, NULL, NULL);

    if (status != RAIDKIT_OK)
        return fail(FAILED, "level %d, layout %d, %d members, chunk %llu: %s", geometry.level,
                    (int)geometry.layout, (int)geometry.members,
                    (unsigned long long)geometry.chunk, raidkit_status_text(status));
    if (geometry.chunk > SIZE_MAX / geometry.members)
        return fail(FAILED, "a stripe does not fit in memory");
    array->geometry = geometry;
    array->chunk = (size_t)geometry.chunk;
    array->parity_count = (size_t)parity_count_of(geometry.level);
    array->data_count = geometry.members - array->parity_count;
    array->stripe_data = array->data_count * array->chunk;
    array->fds = fds;
    array->offsets = offsets;
    return 0;
}

static struct place place_of(const struct array *array, uint64_t stripe, size_t block)
{
    struct place place = {0, 0};

    /* Cannot fail: describe() checked the geometry. */
    raidkit_layout_block(&array->geometry, stripe, block, &place.member, &place.position);
    return place;
}

/* Wraps on purpose: for Intel metadata, mdadm passes offsets that are in effect negative. */
static off_t offset_on(const struct array *array, size_t member, uint64_t stripe)
{
    return (off_t)(array->offsets[member] + stripe * array->chunk);
}

enum transfer { READ_AT, WRITE_AT, WRITE_HERE };

/* Moves all `len` bytes, or sets errno. */
static bool transfer(enum transfer kind, int fd, char *buffer, size_t len, off_t offset)
{
    for (size_t done = 0; done < len;) {
        char *rest = buffer + done;
        ssize_t moved = kind == READ_AT    ? pread(fd, rest, len - done, offset + (off_t)done)
                        : kind == WRITE_AT ? pwrite(fd, rest, len - done, offset + (off_t)done)
                                           : write(fd, rest, len - done);
        if (moved == 0)
            errno = kind == READ_AT ? ENODATA : ENOSPC;
        if (moved > 0)
            done += (size_t)moved;
        else if (errno != EINTR)
            return false;
    }
    return true;
}

/* Computes the one or two blocks at the `lost` positions of the stripe in `buffer`. One is
 * computed without Q, which may not have been read. */
static int compute(const struct array *array, uint64_t stripe, char *buffer, const size_t *lost,
                   size_t lost_count)
{
    /* DDF leaves gaps, and NULL counts as zeros. */
    void *blocks[MAX_KERNEL_BLOCKS] = {NULL};
    size_t width = place_of(array, stripe, array->data_count).position;
    raidkit_status status;

    for (size_t block = 0; block < array->geometry.members; block++)
        blocks[place_of(array, stripe, block).position] = buffer + block * array->chunk;
    if (lost_count == 1)
        status = raidkit_xor_recover(width, array->chunk, blocks, lost[0]);
    else
        status = raidkit_pq_recover(width, array->chunk, blocks, lost, lost_count);
    if (status != RAIDKIT_OK)
        return fail(FAILED, "stripe %llu: %s", (unsigned long long)stripe,
                    raidkit_status_text(status));
    return 0;
}

/* Reads blocks in order until there are as many as there is data, so parity is read only in
 * place of data that is lost. */
static int read_stripe(const struct array *array, uint64_t stripe, char *buffer)
{
    size_t lost[2], lost_count = 0;

    for (size_t block = 0; block < array->data_count + lost_count; block++) {
        struct place place = place_of(array, stripe, block);
        int fd = array->fds[place.member];

        if (fd >= 0 && transfer(READ_AT, fd, buffer + block * array->chunk, array->chunk,
                                offset_on(array, place.member, stripe)))
            continue;
        if (lost_count == array->parity_count)
            return fail(FAILED, "stripe %llu has lost too much to do without member %zu: %s",
                        (unsigned long long)stripe, place.member,
                        fd < 0 ? "it is missing" : strerror(errno));
        lost[lost_count++] = place.position;
    }
    return lost_count ? compute(array, stripe, buffer, lost, lost_count) : 0;
}

static int write_stripe(const struct array *array, uint64_t stripe, char *buffer)
{
    size_t parity[2] = {0, 0};

    for (size_t i = 0; i < array->parity_count; i++)
        parity[i] = place_of(array, stripe, array->data_count + i).position;
    if (array->parity_count && compute(array, stripe, buffer, parity, array->parity_count))
        return FAILED;

    for (size_t block = 0; block < array->geometry.members; block++) {
        size_t member = place_of(array, stripe, block).member;
        int fd = array->fds[member];

        if (fd >= 0 && !transfer(WRITE_AT, fd, buffer + block * array->chunk, array->chunk,
                                 offset_on(array, member, stripe)))
            return fail(FAILED, "cannot write stripe %llu to member %zu: %s",
                        (unsigned long long)stripe, member, strerror(errno));
    }
    return 0;
}

/* Allocates nothing: the array is suspended meanwhile, and swap may be on it. */
int save_stripes(int *source, unsigned long long *offsets, int raid_disks, int chunk_size,
                 int level, int layout, int nwrites, int *dest, unsigned long long start,
                 unsigned long long length, char *buf)
{
    struct array array;

    if (describe(&array, geometry_of(raid_disks, chunk_size, level, layout), source, offsets))
        return FAILED;
    if (length % array.stripe_data)
        return fail(FAILED, "cannot save %llu bytes: stripes hold %zu", length,
                    array.stripe_data);

    for (uint64_t stripe = start / array.stripe_data; length; length -= array.stripe_data) {
        if (read_stripe(&array, stripe++, buf))
            return FAILED;
        for (int i = 0; dest && i < nwrites; i++)
            if (!transfer(WRITE_HERE, dest[i], buf, array.stripe_data, 0))
                return fail(FAILED, "cannot write backup %d: %s", i, strerror(errno));
        if (!dest)
            buf += array.stripe_data;
    }
    return 0;
}

int restore_stripes(int *dest, unsigned long long *offsets, int raid_disks, int chunk_size,
                    int level, int layout, int source, unsigned long long read_offset,
                    unsigned long long start, unsigned long long length, char *src_buf)
{
    struct array array;
    void *buffer;
    int result = 0;

    if (describe(&array, geometry_of(raid_disks, chunk_size, level, layout), dest, offsets))
        return FAILED;
    if (posix_memalign(&buffer, DIRECT_IO_ALIGNMENT, array.geometry.members * array.chunk))
        return fail(NO_MEMORY, "no memory for a stripe");

    for (uint64_t stripe = start / array.stripe_data; length && !result; stripe++) {
        if (length < array.stripe_data)
            result = fail(PARTIAL_STRIPE, "cannot restore the last %llu bytes: stripes hold %zu",
                          length, array.stripe_data);
        else if (src_buf)
            memcpy(buffer, src_buf + read_offset, array.stripe_data);
        else if (!transfer(READ_AT, source, buffer, array.stripe_data, (off_t)read_offset))
            result = fail(FAILED, "cannot read the backup: %s", strerror(errno));
        if (!result)
            result = write_stripe(&array, stripe, buffer);
        read_offset += array.stripe_data;
        length -= array.stripe_data;
    }
    free(buffer);
    return result;
}
