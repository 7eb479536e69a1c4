/* mdadm's parity functions, as calls to raidkit's kernels. */
#include "restripe.h"

#include <raidkit.h>
#include <stdio.h>
#include <stdlib.h>

enum { MAX_DATA = 255, FIELD_POLYNOMIAL = 0x11d };

int tables_ready;
uint8_t raid6_gflog[256];

static void die(const char *function, const char *why)
{
    fprintf(stderr, "raidkit: %s: %s\n", function, why);
    abort();
}

static void require_ok(const char *function, raidkit_status status)
{
    if (status != RAIDKIT_OK)
        die(function, raidkit_status_text(status));
}

static void require_in_range(const char *function, int data_count, int size)
{
    if (data_count < 1 || data_count > MAX_DATA)
        die(function, "there must be 1 to 255 data blocks");
    if (size < 0)
        die(function, "the size is negative");
}

void xor_blocks(char *target, char **sources, int disks, int size)
{
    void *blocks[MAX_DATA + 1];

    require_in_range(__func__, disks, size);
    for (int i = 0; i < disks; i++)
        blocks[i] = sources[i];
    blocks[disks] = target;
    require_ok(__func__, raidkit_xor_gen((size_t)disks, (size_t)size, blocks));
}

static void gather(void **blocks, uint8_t **data, int data_count, uint8_t *p, uint8_t *q)
{
    for (int i = 0; i < data_count; i++)
        blocks[i] = data[i];
    blocks[data_count] = p;
    blocks[data_count + 1] = q;
}

void qsyndrome(uint8_t *p, uint8_t *q, uint8_t **sources, int disks, int size)
{
    void *blocks[MAX_DATA + 2];

    require_in_range(__func__, disks, size);
    gather(blocks, sources, disks, p, q);
    require_ok(__func__, raidkit_pq_gen((size_t)disks, (size_t)size, blocks));
}

static void recover_two(const char *function, int disks, size_t bytes, const size_t lost[2],
                        uint8_t **ptrs, int neg_offset)
{
    void *blocks[MAX_DATA + 2];
    int data_count = disks > 2 ? disks - 2 : 0;

    require_in_range(function, data_count, 0);
    if (neg_offset)
        gather(blocks, ptrs, data_count, ptrs[-1], ptrs[-2]);
    else
        gather(blocks, ptrs, data_count, ptrs[data_count], ptrs[data_count + 1]);
    require_ok(function, raidkit_pq_recover((size_t)data_count, bytes, blocks, lost, 2));
}

void raid6_2data_recov(int disks, size_t bytes, int faila, int failb, uint8_t **ptrs,
                       int neg_offset)
{
    const size_t lost[2] = {(size_t)faila, (size_t)failb};

    recover_two(__func__, disks, bytes, lost, ptrs, neg_offset);
}

void raid6_datap_recov(int disks, size_t bytes, int faila, uint8_t **ptrs, int neg_offset)
{
    const size_t lost[2] = {(size_t)faila, (size_t)disks - 2};

    recover_two(__func__, disks, bytes, lost, ptrs, neg_offset);
}

void make_tables(void)
{
    unsigned power = 1;

    for (int exponent = 0; exponent < 255; exponent++) {
        raid6_gflog[power] = (uint8_t)exponent;
        power = power < 0x80 ? 2 * power : 2 * power ^ FIELD_POLYNOMIAL;
    }
    tables_ready = 1;
}

void ensure_zero_has_size(int chunk_size)
{
    (void)chunk_size;
}
