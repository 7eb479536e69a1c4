/* ISA-L's names: known answers, and the edges of their return convention. */
#include <string.h>

#include <raidkit/isal/isa-l/raid.h>

#include "check.h"

typedef int function(int vects, int len, void **array);

static void check_pair(function *gen, function *check, int vects, const char *parity) {
    /* Neither the length nor the alignment would suit ISA-L. */
    char bytes[] = "-\x01\x02\x03\x10\x80\x07......";
    void *array[4] = {bytes + 1, bytes + 4, bytes + 7, bytes + 10};

    CHECK(check(vects, 3, array) != 0);
    CHECK(gen(vects - 1, 3, array) != 0);
    CHECK(gen(-1, 3, array) != 0 && check(-1, 3, array) != 0);
    CHECK(gen(vects, -1, array) != 0 && check(vects, -1, array) != 0);
    CHECK(gen(vects, 0, array) == 0 && check(vects, 0, array) == 0);
    CHECK(strcmp(bytes + 7, "......") == 0);

    CHECK(gen(vects, 3, array) == 0);
    CHECK(strcmp(bytes + 7, parity) == 0);
    CHECK(check(vects, 3, array) == 0);
}

int main(void) {
    char block[] = "same";
    void *twice[] = {block, block};

    check_pair(xor_gen, xor_check, 3, "\x11\x82\x04...");
    check_pair(xor_gen_base, xor_check_base, 3, "\x11\x82\x04...");
    check_pair(pq_gen, pq_check, 4, "\x11\x82\x04\x21\x1f\x0d");
    check_pair(pq_gen_base, pq_check_base, 4, "\x11\x82\x04\x21\x1f\x0d");
    CHECK(xor_check(2, 4, twice) == 0 && xor_check(1, 4, twice) != 0);
    return 0;
}
