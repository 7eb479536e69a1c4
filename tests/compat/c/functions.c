/* The adapter's layout and parity functions, and raidkit's layout names, against mdadm's. */
#include "fixture.h"

#include <limits.h>
#include <signal.h>
#include <sys/resource.h>
#include <sys/wait.h>

static void geo_map_agrees(void) {
    static const int levels[] = {0, 4, 5, 6};
    static const unsigned long long far_stripes[] = {1ull << 32, (1ull << 63) + 5, ULLONG_MAX - 1};
    int layouts_seen = 0;

    for (int l = 0; l < 4; l++) {
        for (int layout = 0; layout < 32; layout++) {
            struct shape shape = {levels[l], layout, 0, 1};
            int parity = parity_count(shape);
            layouts_seen += shape.level >= 5 && geo_map(0, 0, 4, shape.level, layout) >= 0;
            CHECK(is_ddf(layout) == mdadm_is_ddf(layout));
            for (int n = parity ? 2 * parity : 1; n <= 32; n++) {
                for (int s = -3; s <= 2 * n; s++) {
                    unsigned long long stripe = s < 0 ? far_stripes[-s - 1] : (unsigned)s;
                    for (int block = -parity; block < n - parity; block++)
                        CHECK(geo_map(block, stripe, n, shape.level, layout) ==
                              mdadm_geo_map(block, stripe, n, shape.level, layout));
                }
            }
        }
    }
    CHECK(layouts_seen == 6 + 14);
}

static void geo_map_refuses_what_is_not_there(void) {
    CHECK(geo_map(-1, 0, 4, 0, 0) == -1);
    CHECK(geo_map(-2, 0, 4, 5, 2) == -1);
    CHECK(geo_map(3, 0, 4, 5, 2) == -1);
    CHECK(geo_map(INT_MIN, 0, 4, 6, 2) == -1);
    CHECK(geo_map(0, 0, 0, 5, 2) == -1);
    CHECK(geo_map(-1, 0, INT_MIN, 6, 2) == -1);
    CHECK(geo_map(0, 0, 4, 10, 0x102) == -1);
}

/* A table in mdadm's maps.c. */
struct mapping {
    char *name;
    int number;
};
extern struct mapping r0layout[], r5layout[], r6layout[], faultylayout[];
char *map_num(struct mapping *map, int number);

static void names_agree(int level, struct mapping *map) {
    for (const struct mapping *entry = map; entry->name; entry++) {
        uint32_t layout;
        char name[RAIDKIT_LAYOUT_NAME_MAX];
        CHECK_OK(raidkit_layout_parse(level, entry->name, &layout));
        CHECK(layout == (uint32_t)entry->number);
        CHECK_OK(raidkit_layout_name(level, layout, name, sizeof name));
        CHECK(strcmp(name, map_num(map, entry->number)) == 0);
    }
}

static void tables_agree(void) {
    CHECK(!tables_ready);
    make_tables();
    mdadm_make_tables();
    CHECK(tables_ready);
    CHECK(memcmp(raid6_gflog, mdadm_raid6_gflog, 256) == 0);
}

/* Two stripes of equal content. slots[0] is Q and slots[1] is P, as raid6check has them; the
 * data follows, and then P and Q again, as save_stripes has them. */
struct twins {
    int n, len;
    uint8_t *our_slots[MAX_MEMBERS + 3], *their_slots[MAX_MEMBERS + 3];
    uint8_t **ours, **theirs;
};

static void make_twins(struct twins *t, int n, int len) {
    *t = (struct twins){.n = n, .len = len, .ours = t->our_slots + 2, .theirs = t->their_slots + 2};
    for (int i = 0; i < n + 2; i++) {
        t->ours[i] = (uint8_t *)random_bytes((size_t)len);
        t->theirs[i] = memcpy(allocate((size_t)len), t->ours[i], (size_t)len);
    }
    for (int i = 0; i < 2; i++) {
        t->ours[-1 - i] = t->ours[n + i];
        t->theirs[-1 - i] = t->theirs[n + i];
    }
}

static void check_and_free_twins(struct twins *t) {
    for (int i = 0; i < t->n + 2; i++) {
        CHECK(memcmp(t->ours[i], t->theirs[i], (size_t)t->len) == 0);
        free(t->ours[i]);
        free(t->theirs[i]);
    }
}

/* The stripes are random, not consistent, so no result can come from leaving a block alone. */
static void parity_agrees(int n, int len) {
    struct twins t;

    ensure_zero_has_size(len);
    mdadm_ensure_zero_has_size(len + 1);
    for (int target = n - 1; target <= n; target++) {
        make_twins(&t, n, len);
        xor_blocks((char *)t.ours[target], (char **)t.ours, n, len);
        mdadm_xor_blocks((char *)t.theirs[target], (char **)t.theirs, n, len);
        check_and_free_twins(&t);
    }
    make_twins(&t, n, len);
    qsyndrome(t.ours[n], t.ours[n + 1], t.ours, n, len);
    mdadm_qsyndrome(t.theirs[n], t.theirs[n + 1], t.theirs, n, len);
    check_and_free_twins(&t);

    for (int a = 0; a < n; a += 1 + n / 9) {
        for (int b = n - 1; b >= 0; b -= 1 + n / 4) {
            for (int negative = 0; negative < 2; negative++) {
                make_twins(&t, n, len);
                /* Hide the P and Q that this convention must not look at. */
                uint8_t **hidden = negative ? t.ours + n : t.ours - 2;
                uint8_t *kept[2] = {hidden[0], hidden[1]};
                hidden[0] = hidden[1] = NULL;
                if (a == b) {
                    raid6_datap_recov(n + 2, (size_t)len, a, t.ours, negative);
                    mdadm_raid6_datap_recov(n + 2, (size_t)len, a, t.theirs, negative);
                } else {
                    raid6_2data_recov(n + 2, (size_t)len, a, b, t.ours, negative);
                    mdadm_raid6_2data_recov(n + 2, (size_t)len, a, b, t.theirs, negative);
                }
                memcpy(hidden, kept, sizeof kept);
                check_and_free_twins(&t);
            }
        }
    }
}

/* Returning would let the caller write an unrepaired block to disk. */
static void a_refused_recovery_aborts(int disks, int faila, int failb) {
    static uint8_t blocks[4][8];
    uint8_t *ptrs[4] = {blocks[0], blocks[1], blocks[2], blocks[3]};
    int status;

    pid_t child = fork();
    if (child == 0) {
        setrlimit(RLIMIT_CORE, &(struct rlimit){0, 0});
        raid6_2data_recov(disks, 8, faila, failb, ptrs, 0);
        _exit(0);
    }
    CHECK(waitpid(child, &status, 0) == child);
    CHECK(WIFSIGNALED(status) && WTERMSIG(status) == SIGABRT);
}

int main(void) {
    static const int widths[] = {1, 2, 3, 8, 17}, lengths[] = {0, 1, 63, 1000};

    a_refused_recovery_aborts(4, 1, 1);
    a_refused_recovery_aborts(4, -1, 0);
    a_refused_recovery_aborts(4, 0, 4);
    a_refused_recovery_aborts(258, 0, 1);
    geo_map_agrees();
    geo_map_refuses_what_is_not_there();
    names_agree(0, r0layout);
    names_agree(5, r5layout);
    names_agree(6, r6layout);
    names_agree(-5, faultylayout);
    tables_agree();
    for (int w = 0; w < 5; w++)
        for (int l = 0; l < 4; l++) parity_agrees(widths[w], lengths[l]);
    parity_agrees(255, 65);
    return 0;
}
