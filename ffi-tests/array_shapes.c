/* Levels, superblock options, arrays without superblocks, and growth. */
#include "array.h"

static void each_level_comes_back_as_it_was_made(void) {
    static const struct {
        const char *level, *layout, *metadata;
        int32_t number;
        uint64_t data_members;
    } cases[] = {
        {"linear", NULL, "1.1", -1, 4},     {"raid0", "alternate", "1.2", 0, 4},
        {"raid1", NULL, "1.0", 1, 1},       {"raid4", NULL, "0.90", 4, 3},
        {"raid5", "left-asymmetric", "1.2", 5, 3}, {"raid10", "f2", "1.2", 10, 2},
    };
    for (size_t i = 0; i < sizeof cases / sizeof *cases; i++) {
        raidkit_device *disks[4];
        make_images(cases[i].level, disks, 4);
        raidkit_create_options options = plan(cases[i].level, disks, 4);
        options.layout = cases[i].layout;
        options.metadata = cases[i].metadata;
        raidkit_array *array = create(options);
        size_t size = fill(array);
        stop(array);
        array = assemble(assembly(disks, 4));
        const raidkit_array_info *now = info(array);
        CHECK(now->size == sizeof *now && now->level == cases[i].number && now->raid_disks == 4);
        CHECK(now->array_size == cases[i].data_members * COMPONENT_SIZE);
        CHECK(!strcmp(now->metadata, cases[i].metadata) && now->state == RAIDKIT_ARRAY_CLEAN);
        if (cases[i].layout) {
            char name[RAIDKIT_LAYOUT_NAME_MAX];
            CHECK_OK(raidkit_layout_name(now->level, now->layout, name, sizeof name));
            CHECK(!strcmp(name, cases[i].layout));
        }
        verify(array, size);
        stop(array);
        free_devices(disks, 4);
    }
}

static void mirrors_take_their_options_and_updates(void) {
    static const char first[] = "00000000:11111111:22222222:33333333";
    static const char second[] = "44444444:55555555:66666666:77777777";
    raidkit_device *disks[3];
    make_images("mirror", disks, 3);
    raidkit_bitmap_options bitmap = {.size = sizeof bitmap, .write_behind = 8};
    raidkit_create_options options = plan("raid1", disks, 2);
    options.uuid = first;
    options.name = "old";
    options.bitmap = &bitmap;
    options.write_mostly_count = 1;
    options.spares = disks + 2;
    options.spare_count = 1;
    stop(create(options));

    raidkit_array *array;
    raidkit_assemble_options again = assembly(disks, 1);
    again.flags = RAIDKIT_REQUIRE_AS_BEFORE;
    CHECK_STATUS(raidkit_array_assemble(&again, &array), RAIDKIT_ERR_NOT_ENOUGH_MEMBERS);
    again.member_count = 3;
    again.flags = RAIDKIT_REQUIRE_ALL | RAIDKIT_UPDATE_RESYNC;
    again.uuid = first;
    again.new_uuid = second;
    again.new_name = "new";
    array = assemble(again);
    const raidkit_array_info *now = info(array);
    CHECK(!strcmp(now->uuid, second) && !strcmp(now->name, "new") && now->bitmap->write_behind == 8);
    CHECK(now->member_count == 3 && !now->members[0]->write_mostly && now->members[1]->write_mostly);
    CHECK(now->members[2]->state == RAIDKIT_MEMBER_SPARE && now->members[2]->slot == RAIDKIT_NONE);
    CHECK_OK(raidkit_array_set_write_mostly(array, 1, 0));
    CHECK_OK(raidkit_array_replace(array, 0, RAIDKIT_NONE));
    CHECK_OK(raidkit_array_wait(array, RAIDKIT_NONE));
    now = info(array);
    CHECK(now->members[0]->state == RAIDKIT_MEMBER_FAULTY && now->members[2]->slot == 0);
    CHECK(!now->members[1]->write_mostly);
    stop(array);
    free_devices(disks, 3);
}

static void build_reads_past_the_superblocks(void) {
    raidkit_device *disks[3];
    make_images("rescue", disks, 3);
    raidkit_create_options options = plan("raid5", disks, 3);
    options.data_offset = 2 * MIB;
    raidkit_array *array = create(options);
    size_t size = fill(array);
    stop(array);
    raidkit_device_free(disks[1]);
    disks[1] = NULL;
    options.flags = RAIDKIT_READ_ONLY;
    CHECK_OK(raidkit_array_build(&options, &array));
    CHECK(!info(array)->metadata);
    verify(array, size);
    CHECK_STATUS(raidkit_array_write(array, "x", 1, 0, 0), RAIDKIT_ERR_READ_ONLY);
    stop(array);
    free_devices(disks, 3);
}

static void a_reshape_pauses_restarts_and_ends(void) {
    raidkit_device *disks[5], *backup;
    make_images("grow", disks, 5);
    raidkit_create_options options = plan("raid5", disks, 3);
    options.metadata = "0.90";
    options.spares = disks + 3;
    options.spare_count = 2;
    raidkit_array *array = create(options);
    size_t size = fill(array);

    CHECK_OK(raidkit_array_set_attribute(array, "sync_speed_max", "1"));
    raidkit_grow_options grow = {.size = sizeof grow, .level = "raid6", .layout = "right-symmetric",
                                 .raid_disks = 5, .chunk = 2 * CHUNK, .backup_path = "backup"};
    CHECK_OK(raidkit_array_grow(array, &grow));
    CHECK_STATUS(raidkit_array_wait(array, 1), RAIDKIT_TIMEOUT);
    const raidkit_array_info *now = info(array);
    CHECK(now->sync->action == RAIDKIT_SYNC_RESHAPE && now->sync->completed < now->sync->total);
    CHECK(now->reshape->raid_disks == 5 && now->reshape->layout == RAIDKIT_LAYOUT_RIGHT_SYMMETRIC);
    CHECK_OK(raidkit_array_cancel_sync(array));
    CHECK(info(array)->pending_sync == RAIDKIT_SYNC_RESHAPE && !info(array)->sync);
    CHECK_OK(raidkit_array_resume_sync(array));
    CHECK(info(array)->sync);
    stop(array);

    CHECK_OK(raidkit_device_open("backup", 0, &backup));
    raidkit_assemble_options again = assembly(disks, 5);
    again.backup_device = backup;
    again.flags = RAIDKIT_UPDATE_SUPER_MINOR | RAIDKIT_UPDATE_SUMMARIES;
    again.new_minor = 9;
    array = assemble(again);
    CHECK(scrub(array, RAIDKIT_SYNC_CHECK) == 0);
    now = info(array);
    CHECK(now->level == 6 && now->array_size == 3 * COMPONENT_SIZE && now->preferred_minor == 9);

    grow = (raidkit_grow_options){.size = sizeof grow, .raid_disks = 4, .backup_device = backup};
    CHECK_REFUSED(raidkit_array_grow(array, &grow), RAIDKIT_ERR_INVALID_ARGUMENT, "array size");
    CHECK_OK(raidkit_array_set_size(array, size));
    CHECK_OK(raidkit_array_grow(array, &grow));
    CHECK_OK(raidkit_array_wait(array, RAIDKIT_NONE));
    grow = (raidkit_grow_options){.size = sizeof grow, .flags = RAIDKIT_MAX_SIZE | RAIDKIT_ASSUME_CLEAN};
    CHECK_OK(raidkit_array_grow(array, &grow));
    CHECK(info(array)->array_size > IMAGE_SIZE);
    verify(array, size);
    stop(array);
    raidkit_device_free(backup);
    free_devices(disks, 5);
}

int main(void) {
    each_level_comes_back_as_it_was_made();
    mirrors_take_their_options_and_updates();
    build_reads_past_the_superblocks();
    a_reshape_pauses_restarts_and_ends();
    info(NULL);
    return 0;
}
