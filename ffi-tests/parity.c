/* Every parity function, against a bytewise reference. Blocks have exactly their length on the
 * heap, so that valgrind sees any access outside them. */
#include <string.h>

#include "check.h"

enum { MAX_BLOCKS = RAIDKIT_MAX_DATA_BLOCKS + 2 };

typedef struct {
    size_t n, len;
    void *blocks[MAX_BLOCKS];
} stripe;

static void scramble(void *block, size_t len) {
    static uint32_t state = 1;
    for (size_t i = 0; i < len; i++) {
        state = state * 1664525 + 1013904223;
        ((uint8_t *)block)[i] = (uint8_t)(state >> 24);
    }
}

static void *random_block(size_t len) {
    void *block = malloc(len);
    CHECK(block != NULL);
    scramble(block, len);
    return block;
}

static uint8_t byte_at(const stripe *s, size_t block, size_t i) {
    return s->blocks[block] ? ((const uint8_t *)s->blocks[block])[i] : 0;
}

static void expect_parity(const stripe *s, int with_q) {
    for (size_t i = 0; i < s->len; i++) {
        uint8_t p = 0, q = 0;
        for (size_t block = s->n; block-- > 0;) {
            p ^= byte_at(s, block, i);
            q = (uint8_t)((q << 1) ^ (q & 0x80 ? 0x1d : 0) ^ byte_at(s, block, i));
        }
        CHECK(p == byte_at(s, s->n, i));
        CHECK(!with_q || q == byte_at(s, s->n + 1, i));
    }
}

static void test_xor(stripe *s) {
    size_t n = s->n, len = s->len;
    CHECK_OK(raidkit_xor_gen(n, len, s->blocks));
    expect_parity(s, 0);
    for (size_t lost = 0; lost <= n; lost += 1 + n / 8) {
        if (!s->blocks[lost]) continue;
        ((uint8_t *)s->blocks[lost])[len - 1] ^= 1;
        CHECK_STATUS(raidkit_xor_check(n, len, s->blocks), RAIDKIT_MISMATCH);
        scramble(s->blocks[lost], len);
        CHECK_OK(raidkit_xor_recover(n, len, s->blocks, lost));
        CHECK_OK(raidkit_xor_check(n, len, s->blocks));
    }
    expect_parity(s, 0);

    void *old = s->blocks[0];
    s->blocks[0] = random_block(len);
    CHECK_OK(raidkit_xor_update(len, old, s->blocks[0], s->blocks[n]));
    expect_parity(s, 0);
    free(old);
}

static void test_xor_into_a_source(stripe *s) {
    CHECK_OK(raidkit_xor_gen(s->n, s->len, s->blocks));
    stripe in_place = *s;
    in_place.blocks[s->n] = s->blocks[0];
    CHECK_OK(raidkit_xor_gen(s->n, s->len, in_place.blocks));
    CHECK(memcmp(s->blocks[0], s->blocks[s->n], s->len) == 0);
}

static void test_recover_and_locate(stripe *s) {
    size_t n = s->n, len = s->len, step = 1 + n / 6, index = 999;
    CHECK_OK(raidkit_pq_gen(n, len, s->blocks));
    expect_parity(s, 1);
    CHECK_STATUS(raidkit_pq_locate(n, len, s->blocks, &index), RAIDKIT_CONSISTENT);
    CHECK(index == 999);
    for (size_t a = 0; a < n + 2; a += a < n - 1 && a + step < n ? step : 1) {
        if (!s->blocks[a]) continue;
        ((uint8_t *)s->blocks[a])[len / 2] ^= 0x40;
        CHECK_STATUS(raidkit_pq_check(n, len, s->blocks), RAIDKIT_MISMATCH);
        CHECK_OK(raidkit_pq_locate(n, len, s->blocks, &index));
        CHECK(index == a);
        CHECK_OK(raidkit_pq_recover(n, len, s->blocks, &index, 1));
        for (size_t b = (n + 1) % step; b < n + 2; b += step) {
            size_t lost[2] = {a, b};
            if (a == b || !s->blocks[b]) continue;
            scramble(s->blocks[a], len);
            scramble(s->blocks[b], len);
            CHECK_OK(raidkit_pq_recover(n, len, s->blocks, lost, 2));
            CHECK_OK(raidkit_pq_check(n, len, s->blocks));
        }
    }
    expect_parity(s, 1);
    if (len > 1) {
        ((uint8_t *)s->blocks[0])[0] ^= 1;
        ((uint8_t *)s->blocks[n])[len - 1] ^= 1;
        CHECK_STATUS(raidkit_pq_locate(n, len, s->blocks, &index), RAIDKIT_UNEXPLAINED);
    }
}

static void test_update(stripe *s) {
    size_t n = s->n, len = s->len, indices[MAX_BLOCKS];
    const void *old[MAX_BLOCKS], *fresh[MAX_BLOCKS];
    void *p = s->blocks[n], *q = s->blocks[n + 1];
    CHECK_OK(raidkit_pq_gen(n, len, s->blocks));
    for (size_t i = 0; i < n; i++) {
        indices[i] = i;
        old[i] = s->blocks[i];
        fresh[i] = s->blocks[i] = random_block(len);
    }
    CHECK_OK(raidkit_pq_update_many(n, indices, len, old, fresh, p, q));
    expect_parity(s, 1);
    for (size_t i = 0; i < n; i++) free((void *)old[i]);

    CHECK_OK(raidkit_pq_update(n - 1, len, s->blocks[n - 1], NULL, p, q));
    memset(s->blocks[n - 1], 0, len);
    expect_parity(s, 1);
}

int main(void) {
    static const size_t widths[] = {1, 2, 5, 12, 255}, lengths[] = {1, 31, 64, 777, 20011};
    for (size_t w = 0; w < sizeof widths / sizeof *widths; w++) {
        for (size_t l = 0; l < sizeof lengths / sizeof *lengths; l++) {
            stripe s = {widths[w], lengths[l], {0}};
            for (size_t i = 0; i < s.n + 2; i++) {
                int absent = i < s.n && i % 7 == 3;
                s.blocks[i] = absent ? NULL : random_block(s.len);
            }
            test_xor(&s);
            test_xor_into_a_source(&s);
            test_recover_and_locate(&s);
            test_update(&s);
            for (size_t i = 0; i < s.n + 2; i++) free(s.blocks[i]);
        }
    }
    return 0;
}
