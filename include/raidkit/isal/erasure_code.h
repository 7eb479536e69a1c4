/*
 * ISA-L's erasure_code.h over raidkit's kernels: put this folder on the include path, ahead of
 * ISA-L's, and link with -lraidkit.
 *
 * All arithmetic is in GF(2^8) with the polynomial 0x11d. Matrices are stored row after row.
 * Tables have 32 bytes for each coefficient and hold all the state there is, so they can be copied,
 * cut and joined. Any length, alignment and number of buffers will do. A negative size does nothing.
 * An output overlaps no other buffer, except that with up to six rows it may be exactly a source.
 *
 * The functions are inline, so no symbol clashes with an ISA-L linked for its other units.
 *
 * SPDX-License-Identifier: MIT OR Apache-2.0
 */
#ifndef RAIDKIT_ISAL_ERASURE_CODE_H
#define RAIDKIT_ISAL_ERASURE_CODE_H

#include "gf_vect_mul.h"

/* The product of `a` and `b`. */
RAIDKIT_ISAL_FUNCTION unsigned char gf_mul(unsigned char a, unsigned char b)
{
    return raidkit_isal_mul(a, b);
}

/* The reciprocal of `a`, or 0 for 0. */
RAIDKIT_ISAL_FUNCTION unsigned char gf_inv(unsigned char a)
{
    return raidkit_isal_inv(a);
}

/*
 * Fills `m` rows of `k` columns: the identity, and below it rows of the powers of 1, 2, 4 and so on.
 * With p = m - k, every loss can be recovered only if k or p is at most 3, or k + p fits in 21 + 4,
 * 5 + 5 or 4 + 21. For a loss that cannot be, gf_invert_matrix fails.
 */
RAIDKIT_ISAL_FUNCTION void gf_gen_rs_matrix(unsigned char *a, int m, int k)
{
    unsigned char base = 1;
    int row, column;
    for (row = 0; row < m; row++) {
        unsigned char power = 1;
        for (column = 0; column < k; column++) {
            *a++ = row < k ? (unsigned char)(row == column) : power;
            if (row >= k)
                power = gf_mul(power, base);
        }
        if (row >= k)
            base = gf_mul(base, 2);
    }
}

/*
 * Fills `m` rows of `k` columns: the identity, and below it 1 / (row xor column). With `m` up to
 * 256, every loss can be recovered.
 */
RAIDKIT_ISAL_FUNCTION void gf_gen_cauchy1_matrix(unsigned char *a, int m, int k)
{
    int row, column;
    for (row = 0; row < m; row++)
        for (column = 0; column < k; column++)
            *a++ = row < k ? (unsigned char)(row == column) : gf_inv((unsigned char)(row ^ column));
}

/*
 * Sets `out` to the inverse of the `n` by `n` matrix `in`, which it overwrites. Returns 0, or -1 if
 * there is no inverse.
 */
RAIDKIT_ISAL_FUNCTION int gf_invert_matrix(unsigned char *in, unsigned char *out, const int n)
{
    return raidkit_isal_invert_matrix(in, out, n);
}

/* Fills the 32 * k * rows bytes of `gftbls` for the matrix `a`. */
RAIDKIT_ISAL_FUNCTION void ec_init_tables(int k, int rows, unsigned char *a, unsigned char *gftbls)
{
    raidkit_isal_init_tables(k, rows, a, gftbls);
}

/* Sets each of the `rows` buffers of `coding` to its row times the `k` buffers of `data`. */
RAIDKIT_ISAL_FUNCTION void ec_encode_data(int len, int k, int rows, unsigned char *gftbls,
                                          unsigned char **data, unsigned char **coding)
{
    raidkit_isal_encode(len, k, rows, gftbls, data, coding);
}

/* Adds to each of the `rows` buffers of `coding` its coefficient in column `vec_i` times `data`. */
RAIDKIT_ISAL_FUNCTION void ec_encode_data_update(int len, int k, int rows, int vec_i,
                                                 unsigned char *gftbls, unsigned char *data,
                                                 unsigned char **coding)
{
    raidkit_isal_update(len, k, rows, vec_i, gftbls, data, coding);
}

/* ec_encode_data for one row. */
RAIDKIT_ISAL_FUNCTION void gf_vect_dot_prod(int len, int vlen, unsigned char *gftbls,
                                            unsigned char **src, unsigned char *dest)
{
    raidkit_isal_encode(len, vlen, 1, gftbls, src, &dest);
}

/* ec_encode_data_update for one row. */
RAIDKIT_ISAL_FUNCTION void gf_vect_mad(int len, int vec, int vec_i, unsigned char *gftbls,
                                       unsigned char *src, unsigned char *dest)
{
    raidkit_isal_update(len, vec, 1, vec_i, gftbls, src, &dest);
}

/* The _base forms run the same kernels. For plain code, set RAIDKIT_BACKEND=portable. */

RAIDKIT_ISAL_FUNCTION void ec_init_tables_base(int k, int rows, unsigned char *a,
                                               unsigned char *gftbls)
{
    ec_init_tables(k, rows, a, gftbls);
}

RAIDKIT_ISAL_FUNCTION void ec_encode_data_base(int len, int k, int rows, unsigned char *gftbls,
                                               unsigned char **data, unsigned char **coding)
{
    ec_encode_data(len, k, rows, gftbls, data, coding);
}

RAIDKIT_ISAL_FUNCTION void ec_encode_data_update_base(int len, int k, int rows, int vec_i,
                                                      unsigned char *gftbls, unsigned char *data,
                                                      unsigned char **coding)
{
    ec_encode_data_update(len, k, rows, vec_i, gftbls, data, coding);
}

RAIDKIT_ISAL_FUNCTION void gf_vect_dot_prod_base(int len, int vlen, unsigned char *gftbls,
                                                 unsigned char **src, unsigned char *dest)
{
    gf_vect_dot_prod(len, vlen, gftbls, src, dest);
}

RAIDKIT_ISAL_FUNCTION void gf_vect_mad_base(int len, int vec, int vec_i, unsigned char *gftbls,
                                            unsigned char *src, unsigned char *dest)
{
    gf_vect_mad(len, vec, vec_i, gftbls, src, dest);
}

#endif
