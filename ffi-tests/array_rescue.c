/* Surveying images, and copying and scrubbing what is found. */
#include "array.h"

#define SIZE (2 * COMPONENT_SIZE)

static uint8_t content[SIZE], copy[SIZE];

static void put(const char *path, const char *mode, long offset, const char *text) {
    FILE *file = fopen(path, mode);
    CHECK(file && fseek(file, offset, SEEK_SET) == 0 && fputs(text, file) >= 0 && !fclose(file));
}

static int copy_is_right(void) {
    FILE *file = fopen("copy", "rb");
    CHECK(file && fread(copy, 1, SIZE, file) == SIZE && !fclose(file));
    return memcmp(copy, content, SIZE) == 0;
}

static int cancel(void *calls, uint64_t done, uint64_t total) {
    CHECK(done < total && total == SIZE);
    return ++*(int *)calls;
}

static void make_array(void) {
    raidkit_device *members[4];
    make_images("d", members, 4);
    raidkit_create_options options = plan("raid6", members, 4);
    options.data_offset = MIB;
    options.name = "nas:2";
    raidkit_array *array;
    CHECK_OK(raidkit_array_create(&options, &array));
    for (size_t i = 0; i < SIZE; i++) content[i] = (uint8_t)(i % 251);
    CHECK_OK(raidkit_array_write(array, content, SIZE, 0, 0));
    CHECK_OK(raidkit_array_stop(array));
    raidkit_array_free(array);
    free_devices(members, 4);
}

static raidkit_volume *find(const raidkit_survey_options *options) {
    raidkit_survey *survey;
    raidkit_volume *volume;
    CHECK_OK(raidkit_survey_new(options, &survey));
    CHECK_OK(raidkit_survey_choose(survey, NULL, &volume));
    raidkit_survey_free(survey);
    return volume;
}

static void lists_what_it_finds(void) {
    const char *paths[] = {"d3", "absent", "d1", "d0"};
    raidkit_survey_options options = {.size = sizeof options, .paths = paths, .path_count = 4};
    raidkit_survey *survey;
    CHECK_OK(raidkit_survey_new(&options, &survey));
    CHECK(survey->problem_count == 1 && strstr(survey->problems[0], "absent"));
    CHECK(survey->volume_count == 4 && survey->volumes[0]->kind == RAIDKIT_VOLUME_DISK);
    const raidkit_volume_info *info = survey->volumes[3];
    CHECK(info->kind == RAIDKIT_VOLUME_ARRAY && info->condition == RAIDKIT_CONDITION_DAMAGED);
    CHECK(!strcmp(info->name, "nas:2") && info->volume_size == SIZE && info->parent_count == 3);

    raidkit_volume *volume;
    CHECK_REFUSED(raidkit_survey_choose(survey, "x", &volume), RAIDKIT_ERR_INVALID_ARGUMENT, "no volume");
    CHECK_OK(raidkit_survey_choose(survey, info->uuid, &volume));
    raidkit_device *device;
    CHECK_OK(raidkit_volume_device(volume, 0, &device));
    raidkit_create_options view = {.size = sizeof view, .level = "linear", .members = &device,
                                   .member_count = 1, .flags = RAIDKIT_READ_ONLY};
    raidkit_array *array;
    CHECK_OK(raidkit_array_build(&view, &array));
    CHECK_OK(raidkit_array_read(array, copy, 1000, 77));
    CHECK(memcmp(copy, content + 77, 1000) == 0);
    raidkit_array_free(array);
    raidkit_device_free(device);
    raidkit_volume_free(volume);
    raidkit_survey_free(survey);
    CHECK_REFUSED(raidkit_survey_new(NULL, &survey), RAIDKIT_ERR_NULL, "options");
    options.flags = RAIDKIT_VERIFY;
    CHECK_REFUSED(raidkit_survey_new(&options, &survey), RAIDKIT_ERR_INVALID_ARGUMENT, "flags");
}

static void reports_what_is_lost(void) {
    const char *paths[] = {"d1", "d2"}, *mapfiles[] = {"gaps", NULL};
    put("gaps", "w", 0, "0 + 1\n0 0x100000 +\n0x100000 512 -\n0x100200 0x300000 +\n");
    raidkit_survey_options disks = {.size = sizeof disks, .paths = paths, .path_count = 2, .mapfiles = mapfiles};
    raidkit_volume *volume = find(&disks);
    raidkit_copy_options options = {.size = sizeof options, .path = "copy"};
    raidkit_copy_report *report;
    CHECK_REFUSED(raidkit_volume_copy_out(volume, &options, &report), RAIDKIT_ERR_DATA_LOST, "mapfile");
    options.flags = RAIDKIT_FORCE;
    CHECK_STATUS(raidkit_volume_copy_out(volume, &options, &report), RAIDKIT_INCOMPLETE);
    CHECK(report->lost->bytes == 512 && report->lost->ranges[0].end == 512 && !report->at_risk->bytes);
    raidkit_copy_report_free(report);
    raidkit_volume_free(volume);
}

static void corrects_and_repairs(void) {
    const char *paths[] = {"d0", "d1", "d2", "d3"};
    put("d1", "r+b", MIB + 9, "rot");
    raidkit_survey_options disks = {.size = sizeof disks, .paths = paths, .path_count = 4, .flags = RAIDKIT_REPAIR};
    raidkit_volume *volume = find(&disks);
    int calls = 0;
    raidkit_copy_options options = {.size = sizeof options, .path = "copy", .progress = cancel, .context = &calls};
    raidkit_copy_report *report;
    CHECK_REFUSED(raidkit_volume_copy_out(volume, &options, &report), RAIDKIT_ERR_INTERRUPTED, "incomplete");
    options.progress = NULL;
    options.flags = RAIDKIT_VERIFY | RAIDKIT_RESUME;
    CHECK_OK(raidkit_volume_copy_out(volume, &options, &report));
    CHECK(calls == 1 && copy_is_right() && report->verified_bytes == SIZE);
    CHECK(report->wrong_member_count == 1 && !strcmp(report->wrong_members[0]->name, "d1"));
    raidkit_copy_report_free(report);

    raidkit_scrub_options scrub = {.size = sizeof scrub};
    raidkit_status expected[] = {RAIDKIT_MISMATCH, RAIDKIT_OK, RAIDKIT_OK};
    for (int pass = 0; pass < 3; pass++) {
        raidkit_scrub_report *found;
        scrub.flags = pass == 1 ? RAIDKIT_REPAIR : 0;
        CHECK_STATUS(raidkit_volume_scrub(volume, &scrub, &found), expected[pass]);
        CHECK(found->mismatch_sectors == (pass < 2 ? 8 : 0));
        raidkit_scrub_report_free(found);
    }
    raidkit_volume_free(volume);
}

int main(void) {
    make_array();
    lists_what_it_finds();
    reports_what_is_lost();
    corrects_and_repairs();
    return 0;
}
