/*
 * libisal.so.2: ISA-L's erasure-code and RAID functions, for programs that are already built.
 *
 * SPDX-License-Identifier: MIT OR Apache-2.0
 */
#define RAIDKIT_ISAL_FUNCTION

#include <raidkit/isal/erasure_code.h>
#include <raidkit/isal/raid.h>

/* The release of ISA-L whose interface this is. */

unsigned int isal_get_version(void)
{
    return 2 << 16 | 32 << 8;
}

const char *isal_get_version_str(void)
{
    return "2.32.0";
}

#ifdef __x86_64__

/*
 * ISA-L has deprecated the names that pick an instruction set, but built programs may hold them.
 * Each runs the best kernels that the CPU has.
 */

#define ALIAS(name, suffix) extern __typeof__(name) name##suffix __attribute__((alias(#name)))
#define ALIASES(name, target)                                          \
    extern __typeof__(target) name##_sse __attribute__((alias(#target)));  \
    extern __typeof__(target) name##_avx __attribute__((alias(#target)));  \
    extern __typeof__(target) name##_avx2 __attribute__((alias(#target)))

#define FIXED_ROWS(rows)                                                                        \
    static void dot_prod_##rows(int len, int vlen, unsigned char *gftbls, unsigned char **src,  \
                                unsigned char **dest)                                           \
    {                                                                                           \
        ec_encode_data(len, vlen, rows, gftbls, src, dest);                                     \
    }                                                                                           \
    static void mad_##rows(int len, int vec, int vec_i, unsigned char *gftbls,                  \
                           unsigned char *src, unsigned char **dest)                            \
    {                                                                                           \
        ec_encode_data_update(len, vec, rows, vec_i, gftbls, src, dest);                        \
    }                                                                                           \
    ALIASES(gf_##rows##vect_dot_prod, dot_prod_##rows);                                         \
    ALIASES(gf_##rows##vect_mad, mad_##rows)

ALIASES(ec_encode_data, ec_encode_data);
ALIASES(ec_encode_data_update, ec_encode_data_update);
ALIASES(gf_vect_dot_prod, gf_vect_dot_prod);
ALIASES(gf_vect_mad, gf_vect_mad);
ALIASES(pq_gen, pq_gen);
FIXED_ROWS(2);
FIXED_ROWS(3);
FIXED_ROWS(4);
FIXED_ROWS(5);
FIXED_ROWS(6);
ALIAS(gf_vect_mul, _sse);
ALIAS(gf_vect_mul, _avx);
ALIAS(xor_gen, _sse);
ALIAS(xor_gen, _avx);
ALIAS(xor_check, _sse);
ALIAS(pq_check, _sse);

#endif
