/* Each bad argument gets its own status, and nothing is written. */
#include <string.h>

#include "check.h"

enum { N = 3, LEN = 100 };

static unsigned char memory[N + 3][LEN], before[N + 3][LEN];
static void *blocks[RAIDKIT_MAX_DATA_BLOCKS + 3];
static const size_t first_two[] = {0, 1};

static void reset(void) {
    for (size_t i = 0; i < N + 2; i++) {
        memset(memory[i], (int)(17 * i + 3), LEN);
        blocks[i] = memory[i];
    }
    memcpy(before, memory, sizeof memory);
}

#define REFUSED(call, status)                              \
    do {                                                   \
        CHECK_STATUS(call, status);                        \
        CHECK(memcmp(before, memory, sizeof memory) == 0); \
    } while (0)

static void all_refuse(size_t n, size_t len, void *const *b, raidkit_status status) {
    size_t index = 999;
    REFUSED(raidkit_xor_gen(n, len, b), status);
    REFUSED(raidkit_xor_check(n, len, b), status);
    REFUSED(raidkit_xor_recover(n, len, b, 0), status);
    REFUSED(raidkit_pq_gen(n, len, b), status);
    REFUSED(raidkit_pq_check(n, len, b), status);
    REFUSED(raidkit_pq_recover(n, len, b, first_two, 2), status);
    REFUSED(raidkit_pq_locate(n, len, b, &index), status);
    CHECK(index == 999);
}

static void test_counts_and_lengths(void) {
    all_refuse(0, LEN, blocks, RAIDKIT_ERR_NO_DATA);
    all_refuse(RAIDKIT_MAX_DATA_BLOCKS + 1, LEN, blocks, RAIDKIT_ERR_TOO_MANY_BLOCKS);
    all_refuse(SIZE_MAX, LEN, blocks, RAIDKIT_ERR_TOO_MANY_BLOCKS);
    all_refuse(N, SIZE_MAX, blocks, RAIDKIT_ERR_LENGTH);
    REFUSED(raidkit_xor_update(SIZE_MAX, memory[0], memory[1], memory[2]), RAIDKIT_ERR_LENGTH);
    REFUSED(raidkit_pq_update(0, SIZE_MAX, NULL, NULL, memory[2], memory[3]), RAIDKIT_ERR_LENGTH);
    REFUSED(raidkit_pq_update_many(256, NULL, LEN, NULL, NULL, memory[2], memory[3]),
            RAIDKIT_ERR_TOO_MANY_BLOCKS);
}

static void test_indices(void) {
    static const size_t beyond[] = {0, N + 2}, twice[] = {1, 1}, three[] = {0, 1, 2};
    REFUSED(raidkit_xor_recover(N, LEN, blocks, N + 1), RAIDKIT_ERR_INDEX);
    REFUSED(raidkit_pq_recover(N, LEN, blocks, beyond, 2), RAIDKIT_ERR_INDEX);
    REFUSED(raidkit_pq_recover(N, LEN, blocks, twice, 2), RAIDKIT_ERR_REPEATED_INDEX);
    REFUSED(raidkit_pq_recover(N, LEN, blocks, three, 3), RAIDKIT_ERR_TOO_MANY_LOST);
    REFUSED(raidkit_pq_recover(N, LEN, blocks, NULL, 0), RAIDKIT_OK);
    REFUSED(raidkit_pq_update(255, LEN, memory[0], memory[1], memory[2], memory[3]),
            RAIDKIT_ERR_INDEX);
}

static void test_nulls(void) {
    all_refuse(N, LEN, NULL, RAIDKIT_ERR_NULL);
    REFUSED(raidkit_pq_recover(N, LEN, blocks, NULL, 1), RAIDKIT_ERR_NULL);
    REFUSED(raidkit_pq_locate(N, LEN, blocks, NULL), RAIDKIT_ERR_NULL);
    REFUSED(raidkit_xor_update(LEN, memory[0], memory[1], NULL), RAIDKIT_ERR_NULL);
    REFUSED(raidkit_pq_update(0, LEN, memory[0], memory[1], memory[2], NULL), RAIDKIT_ERR_NULL);
    REFUSED(raidkit_pq_update_many(1, first_two, LEN, NULL, NULL, memory[2], memory[3]),
            RAIDKIT_ERR_NULL);
    blocks[N] = NULL;
    all_refuse(N, LEN, blocks, RAIDKIT_ERR_NULL);
    reset();
    blocks[1] = NULL;
    REFUSED(raidkit_xor_recover(N, LEN, blocks, 1), RAIDKIT_ERR_NULL);
    REFUSED(raidkit_pq_recover(N, LEN, blocks, first_two, 2), RAIDKIT_ERR_NULL);
    reset();
}

static void test_empty_blocks_need_no_buffers(void) {
    void *none[N + 2] = {0};
    CHECK_OK(raidkit_xor_gen(N, 0, none));
    CHECK_OK(raidkit_xor_check(N, 0, none));
    CHECK_OK(raidkit_xor_recover(N, 0, none, 1));
    CHECK_OK(raidkit_xor_update(0, NULL, NULL, NULL));
    CHECK_OK(raidkit_pq_gen(N, 0, none));
    CHECK_OK(raidkit_pq_check(N, 0, none));
    CHECK_OK(raidkit_pq_recover(N, 0, none, first_two, 2));
    CHECK_OK(raidkit_pq_update(0, 0, NULL, NULL, NULL, NULL));
}

static void test_overlaps(void) {
    unsigned char *base = (unsigned char *)memory;
    /* P shares one byte with the block before it, and then with the block after it. */
    blocks[N] = base + N * LEN - 1;
    REFUSED(raidkit_xor_gen(N, LEN, blocks), RAIDKIT_ERR_OVERLAP);
    REFUSED(raidkit_xor_recover(N, LEN, blocks, N - 1), RAIDKIT_ERR_OVERLAP);
    REFUSED(raidkit_pq_gen(N, LEN, blocks), RAIDKIT_ERR_OVERLAP);
    blocks[N] = base + N * LEN + 1;
    REFUSED(raidkit_pq_gen(N, LEN, blocks), RAIDKIT_ERR_OVERLAP);
    blocks[N] = blocks[0];
    REFUSED(raidkit_pq_gen(N, LEN, blocks), RAIDKIT_ERR_OVERLAP);
    REFUSED(raidkit_pq_recover(N, LEN, blocks, first_two, 1), RAIDKIT_ERR_OVERLAP);
    reset();
    blocks[1] = blocks[0];
    REFUSED(raidkit_pq_recover(N, LEN, blocks, first_two, 2), RAIDKIT_ERR_OVERLAP);
    REFUSED(raidkit_xor_update(LEN, base, NULL, base + 1), RAIDKIT_ERR_OVERLAP);
    REFUSED(raidkit_pq_update(0, LEN, base, NULL, memory[2], base), RAIDKIT_ERR_OVERLAP);
    REFUSED(raidkit_pq_update(0, LEN, base, NULL, memory[2], memory[2]), RAIDKIT_ERR_OVERLAP);
    /* Inputs may overlap each other, and blocks may touch. */
    CHECK_OK(raidkit_pq_gen(N, LEN, blocks));
    reset();
}

/* The addresses are tested eight at a time, and short blocks take another way than long ones. */
static void test_overlap_at_every_place(void) {
    enum { MOST = 26, LONGEST = 4096 };
    static unsigned char pool[2 * (MOST + 2) * LONGEST];
    void *list[MOST + 2];

    memset(pool, 0x5a, sizeof pool);
    for (size_t len = 512; len <= LONGEST; len *= 8)
        for (size_t count = 1; count <= MOST; count++)
            for (size_t hit = 0; hit < count; hit++) {
                for (size_t i = 0; i < count + 2; i++) list[i] = pool + (2 * i + 1) * len;
                list[hit] = (unsigned char *)list[count] - len + 1;
                CHECK(raidkit_xor_gen(count, len, list) == RAIDKIT_ERR_OVERLAP);
                CHECK(raidkit_pq_gen(count, len, list) == RAIDKIT_ERR_OVERLAP);
                list[hit] = (unsigned char *)list[count] + len - 1;
                CHECK(raidkit_xor_gen(count, len, list) == RAIDKIT_ERR_OVERLAP);
                list[hit] = (unsigned char *)list[count + 1] - 1;
                CHECK(raidkit_pq_gen(count, len, list) == RAIDKIT_ERR_OVERLAP);
            }
    for (size_t at = 0; at < sizeof pool; at++) CHECK(pool[at] == 0x5a);
}

int main(void) {
    reset();
    test_counts_and_lengths();
    test_indices();
    test_nulls();
    test_empty_blocks_need_no_buffers();
    test_overlaps();
    test_overlap_at_every_place();
    return 0;
}
