/* A program that knows only the installed headers. It prints the version that it runs with. */
#include <raid.h>
#include <raidkit.h>
#include <stdio.h>

int main(void) {
    unsigned char a = 1, b = 0x80, p = 0, q = 0;
    void *blocks[] = {&a, &b, &p, &q};

    if (pq_gen(4, 1, blocks) != 0 || p != 0x81 || q != 0x1c) return 1;
    printf("%d.%d.%d %s\n", RAIDKIT_VERSION_MAJOR, RAIDKIT_VERSION_MINOR, RAIDKIT_VERSION_PATCH,
           raidkit_version());
    return 0;
}
