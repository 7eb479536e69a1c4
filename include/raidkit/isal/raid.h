/*
 * ISA-L's raid.h over raidkit's kernels: put this folder on the include path, ahead of
 * ISA-L's, and link with -lraidkit.
 *
 * `array` holds `vects` buffers of `len` bytes: the sources, then P, then Q if there is one.
 * Each function returns 0 on success, and 1 for a mismatch or for arguments that it refuses.
 * Any length and any alignment will do. There may be up to 255 sources.
 *
 * The functions are inline, so no symbol clashes with an ISA-L linked for its other units.
 *
 * SPDX-License-Identifier: MIT OR Apache-2.0
 */
#ifndef RAIDKIT_ISAL_RAID_H
#define RAIDKIT_ISAL_RAID_H

#include "../../raidkit.h"

/* Sets the last buffer to the xor of the others. `vects` is 3 or more. */
static inline int xor_gen(int vects, int len, void **array)
{
    return vects < 3 || len < 0 ||
           raidkit_xor_gen((size_t)vects - 1, (size_t)len, array) != RAIDKIT_OK;
}

/* Checks that the xor of all the buffers is zero. `vects` is 2 or more. */
static inline int xor_check(int vects, int len, void **array)
{
    return vects < 2 || len < 0 ||
           raidkit_xor_check((size_t)vects - 1, (size_t)len, array) != RAIDKIT_OK;
}

/* Sets the last two buffers to P and Q of the others. `vects` is 4 or more. */
static inline int pq_gen(int vects, int len, void **array)
{
    return vects < 4 || len < 0 ||
           raidkit_pq_gen((size_t)vects - 2, (size_t)len, array) != RAIDKIT_OK;
}

/* Checks that the last two buffers are P and Q of the others. `vects` is 4 or more. */
static inline int pq_check(int vects, int len, void **array)
{
    return vects < 4 || len < 0 ||
           raidkit_pq_check((size_t)vects - 2, (size_t)len, array) != RAIDKIT_OK;
}

/* The _base forms run the same kernels. For plain code, set RAIDKIT_BACKEND=portable. */

static inline int xor_gen_base(int vects, int len, void **array)
{
    return xor_gen(vects, len, array);
}

static inline int xor_check_base(int vects, int len, void **array)
{
    return xor_check(vects, len, array);
}

static inline int pq_gen_base(int vects, int len, void **array)
{
    return pq_gen(vects, len, array);
}

static inline int pq_check_base(int vects, int len, void **array)
{
    return pq_check(vects, len, array);
}

#endif
