/*
 * ISA-L's raid.h over raidkit's kernels: put this folder on the include path, ahead of
 * ISA-L's, and link with -lraidkit.
 *
 * `array` holds `vects` buffers of `len` bytes: the sources, then P, then Q if there is one.
 * Each function returns 0 on success, and 1 for a mismatch or for arguments that it refuses.
 * Any length, any alignment and any number of sources will do.
 *
 * The functions are inline, so no symbol clashes with an ISA-L linked for its other units.
 *
 * SPDX-License-Identifier: MIT OR Apache-2.0
 */
#ifndef RAIDKIT_ISAL_RAID_H
#define RAIDKIT_ISAL_RAID_H

#include <string.h>

#include "../../raidkit.h"

/* libisal.so.2 is these same definitions, compiled with external linkage. */
#ifndef RAIDKIT_ISAL_FUNCTION
#define RAIDKIT_ISAL_FUNCTION static inline
#endif

/* Whether two buffers of `len` bytes are there, and share a byte. */
static inline int raidkit_isal_overlap(const void *a, const void *b, size_t len)
{
    return a && b && ((uintptr_t)a - (uintptr_t)b < len || (uintptr_t)b - (uintptr_t)a < len);
}

/*
 * Generates or checks `parities` (1 or 2) parity buffers of more sources than raidkit.h takes.
 * The powers of 2 repeat after 255, so P and Q are the sums of those of each 255 sources.
 */
static inline int raidkit_isal_wide(size_t sources, size_t parities, size_t len, void **array,
                                    int check)
{
    unsigned char sums[2][2048], parts[2][sizeof sums[0]];
    void *group[RAIDKIT_MAX_DATA_BLOCKS + 2];
    size_t at, step, first, count, i, j;

    if (!array)
        return 1;
    for (j = sources; j < sources + parities; j++) {
        if (!array[j] && len > 0)
            return 1;
        for (i = 0; i < j && !check; i++)
            if (raidkit_isal_overlap(array[i], array[j], len) &&
                (parities == 2 || array[i] != array[j]))
                return 1;
    }
    for (at = 0; at < len; at += step) {
        step = len - at < sizeof sums[0] ? len - at : sizeof sums[0];
        memset(sums, 0, sizeof sums);
        for (first = 0; first < sources; first += count) {
            count = sources - first;
            if (count > RAIDKIT_MAX_DATA_BLOCKS)
                count = RAIDKIT_MAX_DATA_BLOCKS;
            for (i = 0; i < count; i++)
                group[i] = array[first + i] ? (unsigned char *)array[first + i] + at : NULL;
            group[count] = parts[0];
            group[count + 1] = parts[1];
            if ((parities == 1 ? raidkit_xor_gen : raidkit_pq_gen)(count, step, group) != RAIDKIT_OK)
                return 1;
            for (j = 0; j < parities; j++)
                if (raidkit_xor_update(step, parts[j], NULL, sums[j]) != RAIDKIT_OK)
                    return 1;
        }
        for (j = 0; j < parities; j++) {
            unsigned char *parity = (unsigned char *)array[sources + j] + at;
            if (!check)
                memcpy(parity, sums[j], step);
            else if (memcmp(parity, sums[j], step) != 0)
                return 1;
        }
    }
    return 0;
}

/* Sets the last buffer to the xor of the others. `vects` is 3 or more. */
RAIDKIT_ISAL_FUNCTION int xor_gen(int vects, int len, void **array)
{
    if (vects < 3 || len < 0)
        return 1;
    if ((size_t)vects - 1 > RAIDKIT_MAX_DATA_BLOCKS)
        return raidkit_isal_wide((size_t)vects - 1, 1, (size_t)len, array, 0);
    return raidkit_xor_gen((size_t)vects - 1, (size_t)len, array) != RAIDKIT_OK;
}

/* Checks that the xor of all the buffers is zero. `vects` is 2 or more. */
RAIDKIT_ISAL_FUNCTION int xor_check(int vects, int len, void **array)
{
    if (vects < 2 || len < 0)
        return 1;
    if ((size_t)vects - 1 > RAIDKIT_MAX_DATA_BLOCKS)
        return raidkit_isal_wide((size_t)vects - 1, 1, (size_t)len, array, 1);
    return raidkit_xor_check((size_t)vects - 1, (size_t)len, array) != RAIDKIT_OK;
}

/* Sets the last two buffers to P and Q of the others. `vects` is 4 or more. */
RAIDKIT_ISAL_FUNCTION int pq_gen(int vects, int len, void **array)
{
    if (vects < 4 || len < 0)
        return 1;
    if ((size_t)vects - 2 > RAIDKIT_MAX_DATA_BLOCKS)
        return raidkit_isal_wide((size_t)vects - 2, 2, (size_t)len, array, 0);
    return raidkit_pq_gen((size_t)vects - 2, (size_t)len, array) != RAIDKIT_OK;
}

/* Checks that the last two buffers are P and Q of the others. `vects` is 4 or more. */
RAIDKIT_ISAL_FUNCTION int pq_check(int vects, int len, void **array)
{
    if (vects < 4 || len < 0)
        return 1;
    if ((size_t)vects - 2 > RAIDKIT_MAX_DATA_BLOCKS)
        return raidkit_isal_wide((size_t)vects - 2, 2, (size_t)len, array, 1);
    return raidkit_pq_check((size_t)vects - 2, (size_t)len, array) != RAIDKIT_OK;
}

/* The _base forms run the same kernels. For plain code, set RAIDKIT_BACKEND=portable. */

RAIDKIT_ISAL_FUNCTION int xor_gen_base(int vects, int len, void **array)
{
    return xor_gen(vects, len, array);
}

RAIDKIT_ISAL_FUNCTION int xor_check_base(int vects, int len, void **array)
{
    return xor_check(vects, len, array);
}

RAIDKIT_ISAL_FUNCTION int pq_gen_base(int vects, int len, void **array)
{
    return pq_gen(vects, len, array);
}

RAIDKIT_ISAL_FUNCTION int pq_check_base(int vects, int len, void **array)
{
    return pq_check(vects, len, array);
}

#endif
