/* The raidkit_code_* functions: a stripe's whole life, and the arguments that they refuse. */
#include <string.h>

#include "check.h"

enum { K = 10, M = 4, N = K + M, LEN = 1001 };

static unsigned char stripe[N][LEN], saved[N][LEN];
static void *blocks[N];

static int is_intact(void)
{
    return memcmp(stripe, saved, sizeof stripe) == 0;
}

static raidkit_code *start(uint32_t matrix)
{
    raidkit_code *code = NULL;
    for (size_t i = 0; i < N; i++) {
        blocks[i] = stripe[i];
        for (size_t at = 0; at < LEN; at++)
            stripe[i][at] = (unsigned char)((i * LEN + at) % 251);
    }
    CHECK_OK(raidkit_code_new(K, M, matrix, 0, &code));
    CHECK(raidkit_code_recovers_every_loss(code) == 1);
    CHECK_STATUS(raidkit_code_check(code, LEN, blocks), RAIDKIT_MISMATCH);
    CHECK_OK(raidkit_code_encode(code, LEN, blocks));
    CHECK_OK(raidkit_code_check(code, LEN, blocks));
    memcpy(saved, stripe, sizeof stripe);
    return code;
}

static void locates_and_recovers(uint32_t matrix)
{
    raidkit_code *code = start(matrix);
    raidkit_code_recovery *recovery = NULL;
    size_t lost[M] = {7, 7, 9, 0}, count = 7;
    const size_t *sources;

    CHECK_STATUS(raidkit_code_locate(code, LEN, blocks, lost, &count), RAIDKIT_CONSISTENT);
    stripe[12][0] ^= 1, stripe[3][LEN - 1] ^= 2, stripe[9][500] ^= 3;
    CHECK_STATUS(raidkit_code_locate(code, LEN, blocks, lost, &count), RAIDKIT_UNEXPLAINED);
    CHECK(count == 7 && lost[0] == 7);
    stripe[9][500] ^= 3;
    CHECK_OK(raidkit_code_locate(code, LEN, blocks, lost, &count));
    CHECK(count == 2 && lost[0] == 3 && lost[1] == 12);

    /* Blocks 9 and 0 are away too, but are not wanted. */
    CHECK_OK(raidkit_code_plan(code, lost, M, lost, 2, &recovery));
    raidkit_code_free(code);
    sources = raidkit_code_recovery_sources(recovery, &count);
    CHECK(count == K && sources[0] == 1 && sources[K - 1] == 13);
    blocks[9] = blocks[0] = NULL;
    CHECK_OK(raidkit_code_recover(recovery, LEN, blocks));
    CHECK(is_intact());
    raidkit_code_recovery_free(recovery);
}

static void updates(void)
{
    raidkit_code *code = start(RAIDKIT_MATRIX_EXTENDED_CAUCHY);
    size_t indices[] = {2, 5};
    const void *old_data[] = {saved[2], saved[5]}, *new_data[] = {saved[0], NULL};

    CHECK_OK(raidkit_code_update(code, 2, indices, LEN, old_data, new_data, blocks + K));
    blocks[2] = saved[0], blocks[5] = NULL;
    CHECK_OK(raidkit_code_check(code, LEN, blocks));
    CHECK_OK(raidkit_pq_check(K, LEN, blocks));
    raidkit_code_free(code);
}

static void refuses_codes(void)
{
    const uint8_t twins[] = {1, 1, 1, 1};
    const size_t lost[] = {0, 1};
    raidkit_code *code = NULL;
    raidkit_code_recovery *recovery = NULL;

    CHECK_STATUS(raidkit_code_new(0, 2, 0, 0, &code), RAIDKIT_ERR_NO_DATA);
    CHECK_STATUS(raidkit_code_new(2, 0, 0, 0, &code), RAIDKIT_ERR_INVALID_ARGUMENT);
    CHECK_STATUS(raidkit_code_new(255, 2, 0, 0, &code), RAIDKIT_ERR_TOO_MANY_BLOCKS);
    CHECK_STATUS(raidkit_code_new(2, 2, 4, 0, &code), RAIDKIT_ERR_INVALID_ARGUMENT);
    CHECK_STATUS(raidkit_code_new(2, 2, 0, 2, &code), RAIDKIT_ERR_INVALID_ARGUMENT);
    CHECK_STATUS(raidkit_code_new(2, 2, 0, 0, NULL), RAIDKIT_ERR_NULL);
    CHECK_STATUS(raidkit_code_new(6, 5, RAIDKIT_MATRIX_ISAL_RS, 0, &code), RAIDKIT_ERR_WEAK_MATRIX);
    CHECK_STATUS(raidkit_code_new_custom(2, 2, NULL, 0, &code), RAIDKIT_ERR_NULL);
    CHECK_STATUS(raidkit_code_new_custom(SIZE_MAX, 2, twins, 0, &code), RAIDKIT_ERR_TOO_MANY_BLOCKS);
    CHECK_STATUS(raidkit_code_new_custom(2, 2, twins, 0, &code), RAIDKIT_ERR_WEAK_MATRIX);
    CHECK(code == NULL && raidkit_code_recovers_every_loss(NULL) == 0);

    CHECK_OK(raidkit_code_new_custom(2, 2, twins, RAIDKIT_CODE_ALLOW_WEAK, &code));
    CHECK(raidkit_code_recovers_every_loss(code) == 0);
    CHECK_STATUS(raidkit_code_plan(code, lost, 2, lost, 2, &recovery), RAIDKIT_ERR_DATA_LOST);
    CHECK(recovery == NULL);
    raidkit_code_free(code);
    raidkit_code_free(NULL);
    raidkit_code_recovery_free(NULL);
}

static void refuses_plans(const raidkit_code *code)
{
    const size_t lost[] = {0, 1, 2, 3, 3, N};
    raidkit_code_recovery *plan = NULL;

    CHECK_STATUS(raidkit_code_plan(NULL, lost, 1, lost, 1, &plan), RAIDKIT_ERR_NULL);
    CHECK_STATUS(raidkit_code_plan(code, NULL, 1, lost, 1, &plan), RAIDKIT_ERR_NULL);
    CHECK_STATUS(raidkit_code_plan(code, lost, 1, lost, 1, NULL), RAIDKIT_ERR_NULL);
    CHECK_STATUS(raidkit_code_plan(code, lost, SIZE_MAX, lost, 1, &plan), RAIDKIT_ERR_TOO_MANY_LOST);
    CHECK_STATUS(raidkit_code_plan(code, lost + 3, 2, lost, 1, &plan), RAIDKIT_ERR_REPEATED_INDEX);
    CHECK_STATUS(raidkit_code_plan(code, lost, 1, lost + 5, 1, &plan), RAIDKIT_ERR_INDEX);
    CHECK(plan == NULL);
}

static void refuses_stripes(void)
{
    raidkit_code *code = start(RAIDKIT_MATRIX_ISAL_CAUCHY1);
    raidkit_code_recovery *recovery = NULL;
    size_t lost[] = {0, K + 1}, beyond = K, count;
    const void *old_data = saved[0], *new_data = stripe[K] + 1;
    void *none[N] = {NULL};

    refuses_plans(code);
    CHECK_OK(raidkit_code_plan(code, lost, 2, lost, 2, &recovery));
    CHECK(raidkit_code_recovery_sources(recovery, NULL) == NULL);
    /* A call that ran would now change the stripe. */
    saved[0][0] = stripe[0][0] ^= 1;

    CHECK_STATUS(raidkit_code_encode(NULL, LEN, blocks), RAIDKIT_ERR_NULL);
    CHECK_STATUS(raidkit_code_encode(code, LEN, NULL), RAIDKIT_ERR_NULL);
    CHECK_STATUS(raidkit_code_encode(code, (size_t)-1, blocks), RAIDKIT_ERR_LENGTH);
    CHECK_STATUS(raidkit_code_recover(NULL, LEN, blocks), RAIDKIT_ERR_NULL);
    CHECK_STATUS(raidkit_code_recover(recovery, (size_t)-1, blocks), RAIDKIT_ERR_LENGTH);
    CHECK_STATUS(raidkit_code_locate(code, LEN, blocks, NULL, &count), RAIDKIT_ERR_NULL);
    CHECK_STATUS(raidkit_code_update(code, 1, &beyond, LEN, &old_data, &old_data, blocks + K), RAIDKIT_ERR_INDEX);
    CHECK_STATUS(raidkit_code_update(code, 1, lost, LEN, &old_data, &new_data, blocks + K), RAIDKIT_ERR_OVERLAP);
    CHECK_STATUS(raidkit_code_update(code, 256, lost, LEN, &old_data, &old_data, blocks + K), RAIDKIT_ERR_TOO_MANY_BLOCKS);

    blocks[K] = NULL;
    CHECK_STATUS(raidkit_code_encode(code, LEN, blocks), RAIDKIT_ERR_NULL);
    CHECK_STATUS(raidkit_code_check(code, LEN, blocks), RAIDKIT_ERR_NULL);
    CHECK_STATUS(raidkit_code_locate(code, LEN, blocks, lost, &count), RAIDKIT_ERR_NULL);
    CHECK_STATUS(raidkit_code_recover(recovery, LEN, blocks), RAIDKIT_ERR_NULL);
    blocks[K] = stripe[K] + 1;
    CHECK_STATUS(raidkit_code_encode(code, LEN, blocks), RAIDKIT_ERR_OVERLAP);
    CHECK_STATUS(raidkit_code_recover(recovery, LEN, blocks), RAIDKIT_ERR_OVERLAP);
    blocks[K] = stripe[K] - 1;
    CHECK_STATUS(raidkit_code_encode(code, LEN, blocks), RAIDKIT_ERR_OVERLAP);
    CHECK(is_intact());

    CHECK_OK(raidkit_code_encode(code, 0, none));
    CHECK_OK(raidkit_code_check(code, 0, none));
    CHECK_OK(raidkit_code_recover(recovery, 0, none));
    CHECK_STATUS(raidkit_code_locate(code, 0, none, lost, &count), RAIDKIT_CONSISTENT);
    raidkit_code_recovery_free(recovery);
    raidkit_code_free(code);
}

int main(void)
{
    locates_and_recovers(RAIDKIT_MATRIX_EXTENDED_CAUCHY);
    locates_and_recovers(RAIDKIT_MATRIX_ISAL_RS);
    locates_and_recovers(RAIDKIT_MATRIX_ISAL_CAUCHY1);
    locates_and_recovers(RAIDKIT_MATRIX_REED_SOLOMON_ERASURE);
    updates();
    refuses_codes();
    refuses_stripes();
    return 0;
}
