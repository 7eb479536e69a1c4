/* Creates a RAID6, writes, loses two members, reads, rebuilds and checks. */
#include "array.h"

int main(void) {
    raidkit_device *disks[8];
    make_images("disk", disks, 8);

    raidkit_array *array;
    raidkit_create_options options = {
        .size = sizeof options,
        .level = "raid6",
        .members = disks,
        .member_count = 6,
        .chunk = CHUNK,
        .component_size = COMPONENT_SIZE,
    };
    CHECK_OK(raidkit_array_create(&options, &array));
    size_t size = fill(array);
    CHECK(size == 4 * COMPONENT_SIZE);
    CHECK_OK(raidkit_array_wait(array, RAIDKIT_NONE));

    /* One fails while the array runs, and another is gone when it next starts. */
    int32_t member;
    CHECK_OK(raidkit_array_member_named(array, "disk0", &member));
    CHECK_OK(raidkit_array_fail(array, member));
    CHECK_OK(raidkit_array_remove(array, member));
    stop(array);
    CHECK(!remove("disk0") && !remove("disk1"));
    array = assemble(assembly(disks + 2, 4));
    CHECK(info(array)->degraded == 2);
    verify(array, size);
    CHECK_OK(raidkit_array_member_in_slot(array, 2, &member));
    CHECK_REFUSED(raidkit_array_fail(array, member), RAIDKIT_ERR_BUSY, "disk2");

    raidkit_events *events;
    CHECK_OK(raidkit_array_events(array, &events));
    CHECK_OK(raidkit_array_add(array, disks[6], 0, NULL));
    CHECK_OK(raidkit_array_add(array, disks[7], RAIDKIT_AS_SPARE, &member));
    const raidkit_event *event;
    for (int rebuilt = 0; rebuilt < 2; rebuilt += event->kind == RAIDKIT_EVENT_SPARE_ACTIVE)
        CHECK_OK(raidkit_events_next(events, RAIDKIT_NONE, &event));
    CHECK(!strcmp(event->member, "disk7") && strstr(event->text, "rebuilt"));
    CHECK(scrub(array, RAIDKIT_SYNC_CHECK) == 0);
    CHECK(info(array)->degraded == 0);
    stop(array);

    /* The reader outlives its array, and does not wait for a stopped one. */
    while (raidkit_events_next(events, RAIDKIT_NONE, &event) == RAIDKIT_OK) continue;
    CHECK(event->kind == RAIDKIT_EVENT_SYNC_FINISHED && event->action == RAIDKIT_SYNC_CHECK);
    CHECK(!event->reason);
    CHECK_STATUS(raidkit_events_next(events, 0, &event), RAIDKIT_ERR_STOPPED);
    raidkit_events_free(events);

    /* The rebuilt members can stand in for two others. */
    array = assemble(assembly(disks + 4, 4));
    free_devices(disks, 8);
    verify(array, size);
    stop(array);
    info(NULL);
    return 0;
}
