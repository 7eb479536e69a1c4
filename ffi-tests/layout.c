/* The layout functions: known answers and refusals. */
#include <string.h>

#include "check.h"

static raidkit_geometry geometry_of(int32_t level, uint32_t layout, size_t members) {
    return (raidkit_geometry){sizeof(raidkit_geometry), level, layout, members, 4096};
}

static void offsets_map_there_and_back(void) {
    /* Stripe 2 is 12PQ0. */
    raidkit_geometry geometry = geometry_of(6, RAIDKIT_LAYOUT_LEFT_SYMMETRIC, 5);
    size_t member;
    uint64_t offset, back = 0;

    CHECK_OK(raidkit_layout_locate(&geometry, 6 * 4096 + 5, &member, &offset));
    CHECK(member == 4 && offset == 2 * 4096 + 5);
    CHECK_OK(raidkit_layout_array_offset(&geometry, member, offset, &back));
    CHECK(back == 6 * 4096 + 5);

    CHECK_STATUS(raidkit_layout_array_offset(&geometry, 2, offset, &back), RAIDKIT_ERR_NOT_DATA);
    CHECK_STATUS(raidkit_layout_array_offset(&geometry, 5, offset, &back), RAIDKIT_ERR_INDEX);
    CHECK(back == 6 * 4096 + 5);
}

static void check_blocks(int32_t level, uint32_t layout, uint64_t stripe, const char *members,
                         const char *positions) {
    raidkit_geometry geometry = geometry_of(level, layout, strlen(members));
    size_t member, position;

    for (size_t block = 0; block < geometry.members; block++) {
        CHECK_OK(raidkit_layout_block(&geometry, stripe, block, &member, &position));
        CHECK(member == (size_t)(members[block] - '0'));
        CHECK(position == (size_t)(positions[block] - '0'));
    }
    CHECK_OK(raidkit_layout_block(&geometry, stripe, 0, NULL, NULL));
    CHECK_STATUS(raidkit_layout_block(&geometry, stripe, geometry.members, &member, &position),
                 RAIDKIT_ERR_INDEX);
}

static void blocks_have_members_and_positions(void) {
    check_blocks(0, 0, 7, "012", "012");
    check_blocks(5, RAIDKIT_LAYOUT_LEFT_SYMMETRIC, 1, "40123", "01234");
    check_blocks(6, RAIDKIT_LAYOUT_LEFT_SYMMETRIC, 2, "40123", "01234");
    check_blocks(6, RAIDKIT_LAYOUT_LEFT_ASYMMETRIC, 2, "01423", "12034");
    check_blocks(6, RAIDKIT_LAYOUT_LEFT_SYMMETRIC_6, 1, "30124", "20134");
    check_blocks(6, RAIDKIT_LAYOUT_DDF_N_CONTINUE, 1, "40132", "40156");
}

static void check_name(int32_t level, const char *name, uint32_t number) {
    char printed[RAIDKIT_LAYOUT_NAME_MAX];
    uint32_t layout;

    CHECK_OK(raidkit_layout_parse(level, name, &layout));
    CHECK(layout == number);
    CHECK_OK(raidkit_layout_name(level, number, printed, strlen(name) + 1));
    CHECK(strcmp(printed, name) == 0);
    printed[0] = '?';
    CHECK_STATUS(raidkit_layout_name(level, number, printed, strlen(name)),
                 RAIDKIT_ERR_BUFFER_TOO_SMALL);
    CHECK(printed[0] == '?');
}

static void names_map_there_and_back(void) {
    check_name(5, "left-symmetric", RAIDKIT_LAYOUT_LEFT_SYMMETRIC);
    check_name(6, "ddf-N-continue", RAIDKIT_LAYOUT_DDF_N_CONTINUE);
    check_name(6, "parity-first-6", RAIDKIT_LAYOUT_PARITY_FIRST_6);
    check_name(10, "o3", 0x10301);
    check_name(-5, "write-persistent67108863", 0x7fffffe2); /* the longest name */
}

static void check_refused(const raidkit_geometry *geometry, raidkit_status expected) {
    size_t member = 99;
    uint64_t offset = 99;

    CHECK_STATUS(raidkit_layout_locate(geometry, 0, &member, &offset), expected);
    CHECK_STATUS(raidkit_layout_array_offset(geometry, 0, 0, &offset), expected);
    CHECK_STATUS(raidkit_layout_block(geometry, 0, 0, &member, &member), expected);
    CHECK(member == 99 && offset == 99);
}

static void bad_arguments_are_refused(void) {
    const raidkit_geometry good = geometry_of(5, RAIDKIT_LAYOUT_LEFT_SYMMETRIC, 3);
    raidkit_geometry bad;
    char name[RAIDKIT_LAYOUT_NAME_MAX];
    size_t member = 99;
    uint64_t offset;
    uint32_t layout = 99;

    check_refused(NULL, RAIDKIT_ERR_NULL);
    bad = good, bad.size--, check_refused(&bad, RAIDKIT_ERR_STRUCT_SIZE);
    bad = good, bad.size = SIZE_MAX, check_refused(&bad, RAIDKIT_ERR_STRUCT_SIZE);
    bad = good, bad.level = 7, check_refused(&bad, RAIDKIT_ERR_LEVEL);
    bad = good, bad.level = 1, check_refused(&bad, RAIDKIT_ERR_LEVEL);
    bad = good, bad.layout = 8, check_refused(&bad, RAIDKIT_ERR_LAYOUT);
    bad = good, bad.members = 257, check_refused(&bad, RAIDKIT_ERR_GEOMETRY);
    bad = good, bad.chunk = 0, check_refused(&bad, RAIDKIT_ERR_GEOMETRY);

    CHECK_STATUS(raidkit_layout_locate(&good, 0, NULL, &offset), RAIDKIT_ERR_NULL);
    CHECK_STATUS(raidkit_layout_locate(&good, 0, &member, NULL), RAIDKIT_ERR_NULL);
    CHECK_STATUS(raidkit_layout_array_offset(&good, 0, 0, NULL), RAIDKIT_ERR_NULL);
    CHECK_STATUS(raidkit_layout_parse(5, NULL, &layout), RAIDKIT_ERR_NULL);
    CHECK_STATUS(raidkit_layout_parse(5, "ls", NULL), RAIDKIT_ERR_NULL);
    CHECK_STATUS(raidkit_layout_parse(7, "ls", &layout), RAIDKIT_ERR_LEVEL);
    CHECK_STATUS(raidkit_layout_parse(5, "l\xff", &layout), RAIDKIT_ERR_LAYOUT);
    CHECK_STATUS(raidkit_layout_name(5, 2, NULL, sizeof name), RAIDKIT_ERR_NULL);
    CHECK_STATUS(raidkit_layout_name(5, 8, name, sizeof name), RAIDKIT_ERR_LAYOUT);
    CHECK(member == 99 && layout == 99);
}

/* A program built with a later header may pass a longer struct. */
static void unknown_fields_must_be_zero(void) {
    struct {
        raidkit_geometry known;
        uint64_t later;
    } longer = {geometry_of(5, RAIDKIT_LAYOUT_LEFT_SYMMETRIC, 3), 0};

    longer.known.size = sizeof longer;
    CHECK_OK(raidkit_layout_block(&longer.known, 0, 0, NULL, NULL));
    longer.later = 1;
    check_refused(&longer.known, RAIDKIT_ERR_STRUCT_SIZE);
}

int main(void) {
    offsets_map_there_and_back();
    blocks_have_members_and_positions();
    names_map_there_and_back();
    bad_arguments_are_refused();
    unknown_fields_must_be_zero();
    return 0;
}
