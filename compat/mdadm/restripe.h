/*
 * What mdadm's other sources expect of its restripe.o. They declare these names themselves,
 * so this header is not installed.
 *
 * Sizes and offsets are in bytes. `level` and `layout` are md's numbers. `raid_disks` counts
 * parity too, and is limited as raidkit_geometry's `members` is.
 */
#ifndef RAIDKIT_MDADM_RESTRIPE_H
#define RAIDKIT_MDADM_RESTRIPE_H

#include <stddef.h>
#include <stdint.h>

/* The member that holds data chunk `block` of a stripe, or P for -1, or Q for -2. Returns -1
 * if there is no such chunk or no such geometry. */
int geo_map(int block, unsigned long long stripe, int raid_disks, int level, int layout);

/* Whether a RAID6 of this layout takes Q over all members, in member order. */
int is_ddf(int layout);

/*
 * Reads the array's data from the stripe that holds `start`, for `length` bytes of whole
 * stripes. Member i is `source[i]`, with its data at `offsets[i]`. One that is -1, or cannot
 * be read, is worked out from parity.
 *
 * Each stripe is written to all `nwrites` descriptors of `dest`, at their current positions.
 * If `dest` is NULL the data is gathered in `buf` instead. `buf` must hold the data (one
 * stripe's, or all of it if `dest` is NULL) and after that a stripe's parity.
 *
 * Returns 0, or -1 after saying why on stderr.
 */
int save_stripes(int *source, unsigned long long *offsets, int raid_disks, int chunk_size,
                 int level, int layout, int nwrites, int *dest, unsigned long long start,
                 unsigned long long length, char *buf);

/*
 * Writes `length` bytes of data, with parity, to the array from the stripe that holds
 * `start`. Member i is `dest[i]`, with its data at `offsets[i]`; one that is -1 is left out.
 * The data lies `read_offset` bytes into `src_buf`, or if that is NULL into `source`.
 *
 * Returns 0; or, after saying why on stderr, -1 for an I/O error or a bad geometry, -2 if out
 * of memory, and -3 if part of a stripe is left once the whole ones are written.
 */
int restore_stripes(int *dest, unsigned long long *offsets, int raid_disks, int chunk_size,
                    int level, int layout, int source, unsigned long long read_offset,
                    unsigned long long start, unsigned long long length, char *src_buf);

/* The next four cannot return an error, and their callers write the result to disk. Given
 * arguments that raidkit refuses, they say why on stderr and abort. */

/* Sets `target` to the xor of `disks` sources. It may be one of them. */
void xor_blocks(char *target, char **sources, int disks, int size);

/* Sets `p` and `q` from `disks` sources in syndrome order. */
void qsyndrome(uint8_t *p, uint8_t *q, uint8_t **sources, int disks, int size);

/* Rebuild two data blocks, or one and P. `ptrs` starts with `disks` - 2 data blocks. P and Q
 * follow, or with `neg_offset` are ptrs[-1] and ptrs[-2]. */
void raid6_2data_recov(int disks, size_t bytes, int faila, int failb, uint8_t **ptrs,
                       int neg_offset);
void raid6_datap_recov(int disks, size_t bytes, int faila, uint8_t **ptrs, int neg_offset);

/* Fills raid6_gflog, the logarithms to base 2 in GF(2^8), and sets tables_ready. Only
 * raid6check reads them: nothing here needs the call. */
void make_tables(void);
extern int tables_ready;
extern uint8_t raid6_gflog[256];

/* Does nothing, since the kernels recover without a page of zeros. */
void ensure_zero_has_size(int chunk_size);

#endif
