/* Examines and erases superblocks, and learns from a failure's data what would mend it. */
#include "array.h"

int main(void) {
    raidkit_device *disks[3];
    raidkit_examination *found = NULL;
    make_images("disk", disks, 3);
    CHECK(raidkit_last_error_remedy() == RAIDKIT_REMEDY_NONE && !raidkit_last_error_member());
    CHECK_STATUS(raidkit_device_examine(disks[1], &found), RAIDKIT_ERR_NO_SUPERBLOCK);
    CHECK(!found && !strcmp(raidkit_last_error_member(), "disk1"));
    CHECK_STATUS(raidkit_device_examine(NULL, &found), RAIDKIT_ERR_NULL);
    CHECK_STATUS(raidkit_device_examine(disks[1], NULL), RAIDKIT_ERR_NULL);
    CHECK(!raidkit_last_error_member() && !raidkit_last_error_range());

    raidkit_array *array = create(plan("raid5", disks, 3));
    CHECK_OK(raidkit_device_examine(disks[1], &found));
    CHECK(found->size == sizeof *found && !found->defect && !found->reshape);
    CHECK(!strcmp(found->uuid, info(array)->uuid) && !strcmp(found->metadata, "1.2"));
    CHECK(found->level == 5 && found->raid_disks == 3 && found->chunk == CHUNK);
    CHECK(found->slot == 1 && found->state == RAIDKIT_MEMBER_ACTIVE);
    CHECK(found->data_offset == info(array)->members[1]->data_offset);
    raidkit_examination_free(found);
    raidkit_examination_free(NULL);
    CHECK_STATUS(raidkit_device_zero_superblock(disks[1], RAIDKIT_FORCE), RAIDKIT_ERR_IN_USE);
    stop(array);

    CHECK_STATUS(raidkit_device_zero_superblock(disks[1], RAIDKIT_FUA), RAIDKIT_ERR_INVALID_ARGUMENT);
    CHECK_OK(raidkit_device_zero_superblock(disks[1], 0));
    CHECK_STATUS(raidkit_device_zero_superblock(disks[1], 0), RAIDKIT_ERR_NO_SUPERBLOCK);
    raidkit_assemble_options options = assembly(disks, 3);
    options.flags = RAIDKIT_REQUIRE_AS_BEFORE;
    CHECK_STATUS(raidkit_array_assemble(&options, &array), RAIDKIT_ERR_NOT_ENOUGH_MEMBERS);
    CHECK(raidkit_last_error_remedy() == RAIDKIT_REMEDY_RUN_DEGRADED);
    options.member_count = 2;
    CHECK_STATUS(raidkit_array_assemble(&options, &array), RAIDKIT_ERR_NOT_ENOUGH_MEMBERS);
    CHECK(raidkit_last_error_remedy() == RAIDKIT_REMEDY_FIND_MEMBERS);

    /* With a member gone, a bad block on another loses its bytes. */
    array = assemble(assembly(disks, 3));
    char sectors[32], byte;
    snprintf(sectors, sizeof sectors, "%d 8", (int)(info(array)->members[0]->data_offset / 512));
    CHECK_OK(raidkit_array_set_attribute(array, "rd0/bad_blocks", sectors));
    CHECK_STATUS(raidkit_array_read(array, &byte, 1, 100), RAIDKIT_ERR_DATA_LOST);
    const raidkit_range *lost = raidkit_last_error_range();
    CHECK(lost && lost->start <= 100 && 100 < lost->end);
    stop(array);
    free_devices(disks, 3);
    info(NULL);
    return 0;
}
