/* Members from callbacks, descriptors and paths. */
#define _POSIX_C_SOURCE 200809L
#include <errno.h>
#include <fcntl.h>
#include <unistd.h>

#include "array.h"

/* A disk in memory. The test changes its faults only while the array is idle. */
struct disk {
    unsigned char *bytes;
    uint64_t unreadable; /* a page's offset, or 0 */
    int write_error;     /* for writes past the first MiB */
    int releases, zeroings, discards;
};

static int disk_size(void *context, uint64_t *size) {
    (void)context;
    *size = IMAGE_SIZE;
    return 0;
}

static int disk_read(void *context, void *buffer, size_t len, uint64_t offset) {
    struct disk *disk = context;
    if (disk->unreadable && disk->unreadable - offset < len) return -EIO;
    memcpy(buffer, disk->bytes + offset, len);
    return 0;
}

static int disk_write(void *context, const void *buffer, size_t len, uint64_t offset) {
    struct disk *disk = context;
    if (disk->write_error && offset >= MIB) return disk->write_error;
    memcpy(disk->bytes + offset, buffer, len);
    return 0;
}

static int disk_write_zeroes(void *context, uint64_t offset, uint64_t len, uint32_t flags) {
    struct disk *disk = context;
    memset(disk->bytes + offset, 0, len);
    disk->zeroings += flags == RAIDKIT_DEALLOCATE;
    return 0;
}

static int disk_discard(void *context, uint64_t offset, uint64_t len) {
    ((struct disk *)context)->discards += offset + len <= IMAGE_SIZE;
    return 0;
}

static int disk_cannot_flush(void *context) {
    (void)context;
    return ENOSPC;
}

static void disk_release(void *context) {
    struct disk *disk = context;
    free(disk->bytes);
    disk->releases++;
}

static raidkit_callbacks callbacks(struct disk *disk, const char *name) {
    *disk = (struct disk){.bytes = calloc(1, IMAGE_SIZE)};
    return (raidkit_callbacks){.size = sizeof(raidkit_callbacks),
                               .context = disk,
                               .name = name,
                               .get_size = disk_size,
                               .read = disk_read,
                               .write = disk_write,
                               .release = disk_release};
}

static raidkit_device *device_of(raidkit_callbacks calls) {
    raidkit_device *device;
    CHECK_OK(raidkit_device_from_callbacks(&calls, &device));
    return device;
}

static const raidkit_event *await(raidkit_events *events, raidkit_event_kind kind) {
    const raidkit_event *event;
    do CHECK_OK(raidkit_events_next(events, 0, &event));
    while (event->kind != kind);
    return event;
}

static void lack_of_space_is_in_errno(void) {
    struct disk disks[2];
    raidkit_device *devices[2];
    for (int i = 0; i < 2; i++) devices[i] = device_of(callbacks(&disks[i], i ? "b" : "a"));
    raidkit_array *array = create(plan("raid1", devices, 2));
    free_devices(devices, 2);
    disks[1].write_error = EDQUOT;
    errno = 0;
    CHECK_REFUSED(raidkit_array_write(array, "x", 1, 0, 0), RAIDKIT_ERR_IO, "b: ");
    CHECK(errno == ENOSPC && info(array)->degraded == 0);
    disks[1].write_error = 0;
    CHECK_OK(raidkit_array_write(array, "x", 1, 0, 0));
    stop(array);
}

static void errors_are_mended_and_reported(void) {
    static const char *const names[] = {"a", "b", "c", "d"};
    struct disk disks[4];
    raidkit_device *devices[4];
    for (int i = 0; i < 4; i++) devices[i] = device_of(callbacks(&disks[i], names[i]));
    raidkit_array *array = create(plan("raid6", devices, 4)), *second;
    raidkit_assemble_options again = assembly(devices, 4);
    CHECK_REFUSED(raidkit_array_assemble(&again, &second), RAIDKIT_ERR_IN_USE, "a: ");
    free_devices(devices, 4);
    size_t size = fill(array);
    raidkit_events *events;
    CHECK_OK(raidkit_array_events(array, &events));

    const raidkit_event *event;
    CHECK_STATUS(raidkit_events_next(events, 1, &event), RAIDKIT_TIMEOUT);

    uint64_t start = info(array)->members[1]->data_offset;
    disks[2].bytes[start + 5000] ^= 1;
    CHECK(scrub(array, RAIDKIT_SYNC_REPAIR) == 8);
    event = await(events, RAIDKIT_EVENT_MISMATCH);
    CHECK(!strcmp(event->member, "c") && event->value == 1 && event->range.start == 4096);

    disks[1].unreadable = start;
    verify(array, size);
    CHECK(await(events, RAIDKIT_EVENT_BAD_BLOCKS)->range.start == start);
    const raidkit_member_info *member = info(array)->members[1];
    CHECK(member->bad_block_count == 1 && member->bad_blocks[0].end == start + 4096);
    CHECK_OK(raidkit_array_clear_bad_blocks(array, 1));
    CHECK(info(array)->members[1]->bad_block_count == 0);
    verify(array, size);
    CHECK(info(array)->members[1]->bad_block_count == 1);
    disks[1].unreadable = 0;
    CHECK_OK(raidkit_array_retest_bad_blocks(array, 1));
    CHECK(info(array)->members[1]->bad_block_count == 0);

    /* These disks cannot zero, so zeros are written to them. */
    unsigned char byte;
    CHECK_OK(raidkit_array_write_zeroes(array, 0, size, 0));
    CHECK_OK(raidkit_array_read(array, &byte, 1, size / 2));
    CHECK(byte == 0 && scrub(array, RAIDKIT_SYNC_CHECK) == 0);

    struct disk full;
    raidkit_callbacks calls = callbacks(&full, "full");
    calls.flush = disk_cannot_flush;
    raidkit_device *spare = device_of(calls);
    CHECK_REFUSED(raidkit_array_add(array, spare, 0, NULL), RAIDKIT_ERR_IO, "full");
    CHECK(strstr(await(events, RAIDKIT_EVENT_MEMBER_FAILED)->reason, strerror(ENOSPC)));
    raidkit_device_free(spare);
    CHECK(full.releases == 1 && disks[0].releases == 0);

    raidkit_events_free(events);
    stop(array);
    for (int i = 0; i < 4; i++) CHECK(disks[i].releases == 1);
}

static void optional_callbacks_are_used(void) {
    struct disk disk;
    raidkit_callbacks calls = callbacks(&disk, NULL);
    calls.write_zeroes = disk_write_zeroes;
    calls.discard = disk_discard;
    raidkit_device *device = device_of(calls);
    raidkit_array *array = create(plan("raid0", &device, 1));
    CHECK_OK(raidkit_array_write_zeroes(array, 0, CHUNK, RAIDKIT_DEALLOCATE));
    CHECK_OK(raidkit_array_discard(array, CHUNK, CHUNK));
    CHECK(disk.zeroings == 1 && disk.discards == 1);
    size_t size = fill(array);
    stop(array);

    calls.write = NULL;
    calls.release = NULL;
    raidkit_device *sealed = device_of(calls);
    raidkit_assemble_options options = assembly(&sealed, 1);
    CHECK_STATUS(raidkit_array_assemble(&options, &array), RAIDKIT_ERR_READ_ONLY);
    options.flags = RAIDKIT_READ_ONLY;
    array = assemble(options);
    verify(array, size);
    stop(array);
    raidkit_device_free(sealed);
    raidkit_device_free(device);
}

static void descriptors_stay_the_callers(void) {
    raidkit_device *devices[2], *none = NULL;
    int fd = open("by-fd", O_RDWR | O_CREAT | O_EXCL, 0600);
    CHECK(fd >= 0 && !ftruncate(fd, IMAGE_SIZE));
    CHECK_OK(raidkit_device_from_fd(fd, &devices[0]));
    CHECK(!close(fd));
    CHECK_REFUSED(raidkit_device_from_fd(-1, &none), RAIDKIT_ERR_IO, "descriptor -1");
    CHECK_OK(raidkit_device_create("by-path", IMAGE_SIZE, &devices[1]));
    CHECK_REFUSED(raidkit_device_create("by-path", 1, &none), RAIDKIT_ERR_IO, "by-path");
    CHECK_REFUSED(raidkit_device_open("absent", 0, &none), RAIDKIT_ERR_IO, "absent");
    CHECK(!none);
    raidkit_array *array = create(plan("raid1", devices, 2));
    size_t size = fill(array);
    free_devices(devices, 2);
    stop(array);

    CHECK_OK(raidkit_device_open("by-fd", RAIDKIT_READ_ONLY, &devices[0]));
    raidkit_assemble_options options = assembly(devices, 1);
    options.flags = RAIDKIT_READ_ONLY;
    array = assemble(options);
    verify(array, size);
    CHECK_REFUSED(raidkit_array_set_read_only(array, 0), RAIDKIT_ERR_READ_ONLY, "by-fd");
    stop(array);
    raidkit_device_free(devices[0]);
}

int main(void) {
    errors_are_mended_and_reported();
    lack_of_space_is_in_errno();
    optional_callbacks_are_used();
    descriptors_stay_the_callers();
    info(NULL);
    return 0;
}
