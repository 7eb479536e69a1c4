/* save_stripes and restore_stripes against mdadm's own, and on their error paths. */
#include "fixture.h"

#include <fcntl.h>
#include <sys/stat.h>

enum { FIRST_STRIPE = 3, BACKUP_OFFSET = 7 };

/* mdadm counts P among the data of these layouts when it writes them. linux.c is their judge. */
static bool mdadm_restores_wrongly(struct shape shape) {
    return shape.level == 6 && shape.layout >= RAIDKIT_LAYOUT_LEFT_ASYMMETRIC_6;
}

static size_t size_of(int fd) {
    struct stat status;
    CHECK(fstat(fd, &status) == 0);
    return (size_t)status.st_size;
}

static void check_same_content(int a, int b) {
    char *content = read_at(a, size_of(a), 0);
    CHECK(size_of(a) == size_of(b) && file_holds(b, content, size_of(a), 0));
    free(content);
}

/* `backup` has the data at BACKUP_OFFSET, and `whole` is an array that it was restored to. */
static void restores_alike(struct shape shape, unsigned missing, char *backup, size_t len,
                           const struct members *whole) {
    size_t start = FIRST_STRIPE * stripe_data(shape);
    int file = file_holding(backup, BACKUP_OFFSET + len);

    for (int theirs = 0; theirs <= !mdadm_restores_wrongly(shape); theirs++) {
        for (int from_file = 0; from_file < 2; from_file++) {
            struct members all = new_members(shape), present = without(all, missing);
            CHECK((theirs ? mdadm_restore_stripes : restore_stripes)(
                      ARRAY(shape, present), from_file ? file : -1, BACKUP_OFFSET, start, len,
                      from_file ? NULL : backup) == 0);
            for (int i = 0; i < shape.members; i++) {
                if (present.fds[i] < 0)
                    CHECK(size_of(all.fds[i]) == 0);
                else
                    check_same_content(all.fds[i], whole->fds[i]);
            }
            close_members(shape, &all);
        }
    }
    close(file);
}

static void saves_alike(struct shape shape, unsigned missing, const char *data, size_t len,
                        const struct members *whole) {
    size_t start = FIRST_STRIPE * stripe_data(shape);
    struct members present = without(*whole, missing);
    int expected = __builtin_popcount(missing) > parity_count(shape) ? -1 : 0;
    /* For a RAID0 with one member gone, mdadm reads past the buffer and reports success. */
    bool mdadm_can = shape.level != 0 || !missing;

    for (int theirs = 0; theirs <= mdadm_can; theirs++) {
        __typeof__(save_stripes) *save = theirs ? mdadm_save_stripes : save_stripes;
        char *all = save_buffer(shape, len), *one = save_buffer(shape, stripe_data(shape));
        int backups[2] = {file_holding("", 0), file_holding("head", 4)};

        CHECK(save(ARRAY(shape, present), 0, NULL, start, len, all) == expected);
        CHECK(save(ARRAY(shape, present), 2, backups, start, len, one) == expected);
        if (expected == 0) {
            CHECK(memcmp(all, data, len) == 0);
            CHECK(size_of(backups[0]) == len && file_holds(backups[0], data, len, 0));
            CHECK(size_of(backups[1]) == 4 + len && file_holds(backups[1], data, len, 4));
        }
        close(backups[0]);
        close(backups[1]);
        free(all);
        free(one);
    }
}

/* A whole rotation of parity, with each set of missing members up to one too many. */
static void compare(struct shape shape) {
    size_t len = (size_t)shape.members * stripe_data(shape);
    char *backup = random_bytes(BACKUP_OFFSET + len);
    struct members whole = new_members(shape);
    unsigned sets = shape.members <= 16 ? 1u << shape.members : 4;

    printf("level %d, layout %d, %d members\n", shape.level, shape.layout, shape.members);
    CHECK(restore_stripes(ARRAY(shape, whole), -1, BACKUP_OFFSET,
                          FIRST_STRIPE * stripe_data(shape), len, backup) == 0);
    for (unsigned missing = 0; missing < sets; missing++) {
        if (__builtin_popcount(missing) <= parity_count(shape))
            restores_alike(shape, missing, backup, len, &whole);
        if (__builtin_popcount(missing) <= parity_count(shape) + 1)
            saves_alike(shape, missing, backup + BACKUP_OFFSET, len, &whole);
    }
    close_members(shape, &whole);
    free(backup);
}

static void compare_every_layout(int members, int chunk) {
    for (int level = 0; level <= 6; level++)
        for (int layout = 0; layout < (level < 5 ? 1 : 32); layout++)
            if (geo_map(0, 0, members, level, layout) >= 0)
                compare((struct shape){level, layout, members, chunk});
}

static const struct shape RAID6 = {6, RAIDKIT_LAYOUT_LEFT_SYMMETRIC, 5, 64};
enum { STRIPE = 3 * 64, LEN = 5 * STRIPE };

static void unreadable_members_count_as_missing(char *data, char *buffer) {
    struct members members = new_members(RAID6);
    CHECK(restore_stripes(ARRAY(RAID6, members), -1, 0, 0, LEN, data) == 0);

    CHECK(ftruncate(members.fds[1], 150) == 0);
    close(members.fds[3]);
    members.fds[3] = open("/dev/null", O_WRONLY);
    CHECK(save_stripes(ARRAY(RAID6, members), 0, NULL, 0, LEN, buffer) == 0);
    CHECK(memcmp(buffer, data, LEN) == 0);

    CHECK(ftruncate(members.fds[0], 200) == 0);
    CHECK(save_stripes(ARRAY(RAID6, members), 0, NULL, 0, LEN, buffer) == -1);
    close_members(RAID6, &members);
}

/* mdadm's Intel code moves a stripe to the start of a copy area so. */
static void offsets_may_be_negative(char *data, char *buffer) {
    struct members members = new_members(RAID6);
    for (int i = 0; i < RAID6.members; i++) members.offsets[i] = -1000ull * 64;
    CHECK(restore_stripes(ARRAY(RAID6, members), -1, 0, 1000 * STRIPE, LEN, data) == 0);
    CHECK(size_of(members.fds[0]) == 5 * 64);
    CHECK(save_stripes(ARRAY(RAID6, members), 0, NULL, 1000 * STRIPE, LEN, buffer) == 0);
    CHECK(memcmp(buffer, data, LEN) == 0);
    close_members(RAID6, &members);
}

static void errors_are_returned(char *data, char *buffer) {
    static const struct shape bad[] = {
        {6, 7, 5, 64}, {1, 0, 5, 64}, {6, 2, 2, 64}, {6, 2, -5, 64}, {6, 2, 5, 0}, {6, 2, 5, -64},
    };
    struct members members = new_members(RAID6);
    int short_backup = file_holding(data, STRIPE - 1), read_only = open("/dev/null", O_RDONLY);

    for (size_t i = 0; i < sizeof bad / sizeof *bad; i++) {
        CHECK(restore_stripes(ARRAY(bad[i], members), -1, 0, 0, LEN, data) == -1);
        CHECK(save_stripes(ARRAY(bad[i], members), 0, NULL, 0, LEN, buffer) == -1);
    }
    CHECK(restore_stripes(ARRAY(RAID6, members), short_backup, 0, 0, LEN, NULL) == -1);
    CHECK(size_of(members.fds[0]) == 0);
    CHECK(restore_stripes(ARRAY(RAID6, members), -1, 0, 0, STRIPE + 1, data) == -3);
    CHECK(size_of(members.fds[0]) == 64);
    CHECK(save_stripes(ARRAY(RAID6, members), 0, NULL, 0, STRIPE - 1, buffer) == -1);
    CHECK(save_stripes(ARRAY(RAID6, members), 1, &read_only, 0, STRIPE, buffer) == -1);

    close(members.fds[4]);
    members.fds[4] = read_only;
    CHECK(restore_stripes(ARRAY(RAID6, members), -1, 0, 0, LEN, data) == -1);
    close_members(RAID6, &members);
    close(short_backup);
}

/* Each argument is a number of members to try. */
int main(int argc, char **argv) {
    char *data = random_bytes(LEN), *buffer = save_buffer(RAID6, LEN);

    CHECK(argc > 1);
    unreadable_members_count_as_missing(data, buffer);
    offsets_may_be_negative(data, buffer);
    errors_are_returned(data, buffer);
    free(data);
    free(buffer);

    for (int i = 1; i < argc; i++) {
        int members = atoi(argv[i]);
        if (members <= 32) {
            compare_every_layout(members, members % 2 ? 200 : 64);
        } else {
            compare((struct shape){5, RAIDKIT_LAYOUT_LEFT_SYMMETRIC, members, 8});
            compare((struct shape){6, RAIDKIT_LAYOUT_RIGHT_ASYMMETRIC, members, 8});
            compare((struct shape){6, RAIDKIT_LAYOUT_DDF_N_CONTINUE, members - 1, 8});
        }
    }
    return 0;
}
