/*
 * ISA-L's gf_vect_mul.h over raidkit's kernels. See erasure_code.h.
 *
 * SPDX-License-Identifier: MIT OR Apache-2.0
 */
#ifndef RAIDKIT_ISAL_GF_VECT_MUL_H
#define RAIDKIT_ISAL_GF_VECT_MUL_H

#include "../../raidkit.h"

/* libisal.so.2 is these same definitions, compiled with external linkage. */
#ifndef RAIDKIT_ISAL_FUNCTION
#define RAIDKIT_ISAL_FUNCTION static inline
#endif

/* Fills the 32 bytes of `gftbl` for the coefficient `c`. */
RAIDKIT_ISAL_FUNCTION void gf_vect_mul_init(unsigned char c, unsigned char *gftbl)
{
    raidkit_isal_init_tables(1, 1, &c, gftbl);
}

/*
 * Sets `dest`, which may be exactly `src`, to `src` times the coefficient of `gftbl`, and returns 0.
 * As ISA-L does, it returns -1 unless `len` is a multiple of 32.
 */
RAIDKIT_ISAL_FUNCTION int gf_vect_mul(int len, unsigned char *gftbl, void *src, void *dest)
{
    unsigned char *from = (unsigned char *)src, *to = (unsigned char *)dest;
    if (len < 0 || len % 32 != 0)
        return -1;
    raidkit_isal_encode(len, 1, 1, gftbl, &from, &to);
    return 0;
}

RAIDKIT_ISAL_FUNCTION void gf_vect_mul_init_base(unsigned char c, unsigned char *gftbl)
{
    gf_vect_mul_init(c, gftbl);
}

RAIDKIT_ISAL_FUNCTION int gf_vect_mul_base(int len, unsigned char *gftbl, unsigned char *src,
                                           unsigned char *dest)
{
    return gf_vect_mul(len, gftbl, src, dest);
}

#endif
