/* Bitmaps, journals and partial parity logs, and assembly after a crash. */
#include "array.h"

static const char *const stay_dirty[] = {"safe_mode_delay=0"};

/* Copies PREFIX0 and on, as the death of the process would leave them. */
static void crash(const char *prefix, raidkit_device **copies, size_t count) {
    void *bytes = malloc(IMAGE_SIZE);
    for (size_t i = 0; i < count; i++) {
        char path[64];
        snprintf(path, sizeof path, "copy-%s%zu", prefix, i);
        FILE *from = fopen(path + strlen("copy-"), "rb"), *to = fopen(path, "wb");
        CHECK(from && to && fread(bytes, IMAGE_SIZE, 1, from) && fwrite(bytes, IMAGE_SIZE, 1, to));
        CHECK(!fclose(from) && !fclose(to));
        CHECK_OK(raidkit_device_open(path, 0, &copies[i]));
    }
    free(bytes);
}

static void a_crash_and_a_loss(const char *prefix, raidkit_policy policy) {
    size_t count = policy == RAIDKIT_POLICY_JOURNAL ? 4 : 3;
    raidkit_device *disks[4], *copies[4];
    make_images(prefix, disks, count);
    raidkit_bitmap_options bitmap = {.size = sizeof bitmap, .chunk = 64 * KIB, .delay_seconds = 999};
    raidkit_create_options options = plan("raid5", disks, 3);
    options.attributes = stay_dirty;
    options.attribute_count = 1;
    options.journal = policy == RAIDKIT_POLICY_JOURNAL ? disks[3] : NULL;
    options.bitmap = policy == RAIDKIT_POLICY_BITMAP ? &bitmap : NULL;
    options.flags |= policy == RAIDKIT_POLICY_PPL ? RAIDKIT_PPL : 0;
    raidkit_array *array = create(options);
    if (options.journal) {
        CHECK_OK(raidkit_array_set_journal_mode(array, RAIDKIT_JOURNAL_WRITE_BACK));
        CHECK(info(array)->journal_mode == RAIDKIT_JOURNAL_WRITE_BACK);
    }
    unsigned char *bytes = pattern(5000);
    CHECK_OK(raidkit_array_write(array, bytes, 5000, 0, RAIDKIT_FUA));
    free(bytes);
    crash(prefix, copies, count);
    stop(array);

    raidkit_assemble_options degraded = assembly(copies + 1, count - 1);
    if (options.bitmap) {
        CHECK_REFUSED(raidkit_array_assemble(&degraded, &array), RAIDKIT_ERR_NEEDS_FORCE, "degraded");
        degraded.flags = RAIDKIT_FORCE;
    }
    array = assemble(degraded);
    const raidkit_array_info *now = info(array);
    CHECK(now->policy == policy);
    if (options.bitmap) {
        CHECK(now->bitmap->dirty_bits == 1 && now->bitmap->delay_seconds == 999);
        CHECK(now->at_risk_count >= 1 && now->at_risk[now->at_risk_count - 1].end <= 128 * KIB);
    }
    verify(array, 5000);
    CHECK_OK(raidkit_array_accept_risk(array));
    stop(array);
    free_devices(disks, count);
    free_devices(copies, count);
}

static void policies_change_while_the_array_runs(void) {
    raidkit_device *disks[4], *file;
    make_images("change", disks, 4);
    raidkit_array *array = create(plan("raid5", disks, 3));
    size_t size = fill(array);
    CHECK_OK(raidkit_array_set_policy(array, RAIDKIT_POLICY_PPL));
    CHECK_OK(raidkit_array_set_policy(array, RAIDKIT_POLICY_RESYNC));
    int32_t journal;
    CHECK_OK(raidkit_array_add(array, disks[3], RAIDKIT_AS_JOURNAL, &journal));
    CHECK(info(array)->members[3]->state == RAIDKIT_MEMBER_JOURNAL);
    CHECK_OK(raidkit_array_set_policy(array, RAIDKIT_POLICY_RESYNC));
    CHECK_OK(raidkit_array_remove(array, journal));
    raidkit_bitmap_options bitmap = {.size = sizeof bitmap, .path = "bitmap"};
    CHECK_OK(raidkit_array_add_bitmap(array, &bitmap));
    CHECK_OK(raidkit_array_fail(array, 0));
    CHECK_OK(raidkit_array_write(array, "", 1, 0, 0));
    stop(array);

    CHECK_OK(raidkit_device_open("bitmap", 0, &file));
    raidkit_assemble_options options = assembly(disks, 3);
    options.bitmap_device = file;
    array = assemble(options);
    const raidkit_array_info *now = info(array);
    CHECK(!strcmp(now->bitmap->file, "bitmap") && now->rejected_count == 1);
    CHECK(now->rejected[0]->kind == RAIDKIT_REJECTED_STALE && !strcmp(now->rejected[0]->name, "change0"));
    CHECK_OK(raidkit_array_add(array, disks[0], RAIDKIT_RE_ADD, NULL));
    CHECK_OK(raidkit_array_wait(array, RAIDKIT_NONE));
    uint64_t copied;
    CHECK_OK(raidkit_array_counter(array, "member_written_bytes", &copied));
    CHECK(copied == 4 * KIB && scrub(array, RAIDKIT_SYNC_CHECK) == 0);
    verify(array, size);
    stop(array);
    raidkit_device_free(file);
    free_devices(disks, 4);
}

int main(void) {
    a_crash_and_a_loss("bitmap", RAIDKIT_POLICY_BITMAP);
    a_crash_and_a_loss("journal", RAIDKIT_POLICY_JOURNAL);
    a_crash_and_a_loss("ppl", RAIDKIT_POLICY_PPL);
    policies_change_while_the_array_runs();
    info(NULL);
    return 0;
}
