/* ISA-L's names take more sources than raidkit.h does. SPDK passes xor_gen up to 256. */
#include <string.h>

#include <raidkit/isal/raid.h>

#include "check.h"

enum { MOST = 600, LEN = 4133 };

static unsigned char memory[MOST + 2][LEN], p[LEN], q[LEN];
static void *array[MOST + 2];

/* Points `array` at the blocks, and finds `p` and `q` a byte at a time. */
static void prepare(int sources) {
    memset(p, 0, LEN);
    memset(q, 0, LEN);
    for (int i = sources + 1; i >= 0; i--) {
        array[i] = memory[i];
        for (int at = 0; at < LEN; at++) {
            unsigned char byte = (unsigned char)((i * LEN + at) % 251 + i / 7);
            memory[i][at] = byte;
            if (i < sources) {
                p[at] ^= byte;
                q[at] = (unsigned char)(q[at] << 1 ^ (q[at] >> 7) * 0x1d ^ byte);
            }
        }
    }
}

static void check_width(int sources) {
    prepare(sources);
    CHECK(xor_gen(sources + 1, LEN, array) == 0 && memcmp(memory[sources], p, LEN) == 0);
    CHECK(xor_check(sources + 1, LEN, array) == 0 && pq_check(sources + 2, LEN, array) != 0);
    memset(memory[sources], 0, LEN);
    CHECK(pq_gen(sources + 2, LEN, array) == 0 && pq_check(sources + 2, LEN, array) == 0);
    CHECK(memcmp(memory[sources], p, LEN) == 0 && memcmp(memory[sources + 1], q, LEN) == 0);

    memory[sources - 1][LEN - 1] ^= 1;
    CHECK(xor_check(sources + 1, LEN, array) != 0 && pq_check(sources + 2, LEN, array) != 0);
    memory[sources - 1][LEN - 1] ^= 1;

    /* An output that is absent, or lies across a source, is refused, and nothing is written. */
    array[sources] = NULL;
    CHECK(xor_gen(sources + 1, LEN, array) != 0 && xor_check(sources + 1, LEN, array) != 0);
    CHECK(xor_gen(sources + 1, 0, array) == 0 && xor_gen(sources + 1, LEN, NULL) != 0);
    array[sources] = memory[sources - 1] + 1;
    CHECK(xor_gen(sources + 1, LEN, array) != 0 && pq_gen(sources + 2, LEN, array) != 0);

    /* Only xor may write over one of its sources. */
    array[sources] = memory[sources - 1];
    CHECK(pq_gen(sources + 2, LEN, array) != 0);
    CHECK(xor_gen(sources + 1, LEN, array) == 0 && memcmp(memory[sources - 1], p, LEN) == 0);
}

int main(void) {
    static const int widths[] = {255, 256, 257, 510, 511, MOST};

    for (size_t i = 0; i < sizeof widths / sizeof widths[0]; i++) check_width(widths[i]);
    return 0;
}
