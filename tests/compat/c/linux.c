/*
 * linux LEVEL LAYOUT CHUNK DATA MEMBER...
 *
 * Linux wrote the file DATA to an array of these members, from their first byte. Checks that
 * save_stripes reads it back with each set of members missing, and that restore_stripes gives
 * the very members that Linux did. Prints whether mdadm's own restore_stripes does.
 */
#include "fixture.h"

#include <fcntl.h>

static bool restores_as_linux(__typeof__(restore_stripes) *restore, struct shape shape,
                              const struct members *by_linux, char *data, size_t len) {
    size_t member_len = len / stripe_data(shape) * (size_t)shape.chunk;
    struct members members = new_members(shape);
    bool same = true;

    CHECK(restore(ARRAY(shape, members), -1, 0, 0, len, data) == 0);
    for (int i = 0; i < shape.members; i++) {
        char *expected = read_at(by_linux->fds[i], member_len, 0);
        same &= file_holds(members.fds[i], expected, member_len, (off_t)members.offsets[i]);
        free(expected);
    }
    close_members(shape, &members);
    return same;
}

int main(int argc, char **argv) {
    CHECK(argc > 5);
    struct shape shape = {atoi(argv[1]), 0, argc - 5, atoi(argv[3])};
    struct members members = {{0}, {0}};
    uint32_t layout = 0;

    if (shape.level > 4) CHECK_OK(raidkit_layout_parse(shape.level, argv[2], &layout));
    shape.layout = (int)layout;
    for (int i = 0; i < shape.members; i++)
        CHECK((members.fds[i] = open(argv[5 + i], O_RDONLY | O_DIRECT)) >= 0);

    size_t len = (size_t)shape.members * stripe_data(shape);
    char *data = read_at(open(argv[4], O_RDONLY), len, 0), *buffer = save_buffer(shape, len);
    for (unsigned missing = 0; missing < 1u << shape.members; missing++) {
        struct members present = without(members, missing);
        if (__builtin_popcount(missing) > parity_count(shape)) continue;
        memset(buffer, 0, len);
        CHECK(save_stripes(ARRAY(shape, present), 0, NULL, 0, len, buffer) == 0);
        CHECK(memcmp(buffer, data, len) == 0);
    }
    CHECK(restores_as_linux(restore_stripes, shape, &members, data, len));
    bool agrees = restores_as_linux(mdadm_restore_stripes, shape, &members, data, len);
    printf("%d %s: mdadm %s\n", shape.level, argv[2], agrees ? "agrees" : "differs");
    return 0;
}
