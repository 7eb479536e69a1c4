/* Batches, attributes, and arguments that are refused with every output left alone. */
#include <pthread.h>

#include "array.h"

#define INVALID RAIDKIT_ERR_INVALID_ARGUMENT
#define REQUEST(...) {.size = sizeof(raidkit_request), .operation = __VA_ARGS__}

static raidkit_device *disks[3];

#define CHECK_BAD_OPTION(field, value, status, words)                         \
    do {                                                                      \
        raidkit_create_options options = plan("raid5", disks, 3);             \
        raidkit_array *array = NULL;                                          \
        options.field = value;                                                \
        CHECK_REFUSED(raidkit_array_create(&options, &array), status, words); \
        CHECK(!array);                                                        \
    } while (0)

static void bad_options_make_no_array(void) {
    CHECK_BAD_OPTION(size, 0, RAIDKIT_ERR_STRUCT_SIZE, "options");
    CHECK_BAD_OPTION(size, SIZE_MAX, RAIDKIT_ERR_STRUCT_SIZE, "options");
    CHECK_BAD_OPTION(level, NULL, RAIDKIT_ERR_NULL, "level");
    CHECK_BAD_OPTION(level, "raid7", RAIDKIT_ERR_LEVEL, "raid7");
    CHECK_BAD_OPTION(layout, "n2", RAIDKIT_ERR_LAYOUT, "n2");
    CHECK_BAD_OPTION(metadata, "2.0", INVALID, "2.0");
    CHECK_BAD_OPTION(uuid, "xyz", INVALID, "xyz");
    CHECK_BAD_OPTION(name, "\xff", INVALID, "UTF-8");
    CHECK_BAD_OPTION(members, NULL, RAIDKIT_ERR_NULL, "members");
    CHECK_BAD_OPTION(member_count, SIZE_MAX, RAIDKIT_ERR_LENGTH, "members");
    CHECK_BAD_OPTION(write_mostly_count, 4, INVALID, "write_mostly_count");
    CHECK_BAD_OPTION(spare_count, 1, RAIDKIT_ERR_NULL, "spares");
    CHECK_BAD_OPTION(journal, disks[0], INVALID, "same device");
    CHECK_BAD_OPTION(chunk, 12345, INVALID, "chunk");
    CHECK_BAD_OPTION(component_size, 64 * MIB, RAIDKIT_ERR_TOO_SMALL, "disk0");
    CHECK_BAD_OPTION(flags, RAIDKIT_FUA, INVALID, "flags");

    raidkit_array *array = NULL;
    raidkit_create_options options = plan("raid5", disks, 3);
    CHECK_REFUSED(raidkit_array_create(&options, NULL), RAIDKIT_ERR_NULL, "array");
    CHECK_REFUSED(raidkit_array_build(NULL, &array), RAIDKIT_ERR_NULL, "options");
    raidkit_assemble_options blank = assembly(disks, 3);
    CHECK_REFUSED(raidkit_array_assemble(&blank, &array), RAIDKIT_ERR_NO_SUPERBLOCK, "disk2");
    CHECK(!array);
}

/* As a program that was compiled with a later header would pass them. */
static raidkit_array *create_with_longer_options(void) {
    struct {
        raidkit_create_options known;
        uint64_t later;
    } options = {plan("raid5", disks, 3), 1};
    options.known.size = sizeof options;
    raidkit_array *array;
    CHECK_STATUS(raidkit_array_create(&options.known, &array), RAIDKIT_ERR_STRUCT_SIZE);
    options.later = 0;
    CHECK_OK(raidkit_array_create(&options.known, &array));
    return array;
}

static void bad_calls_change_nothing(const raidkit_array *array, size_t size) {
    char byte = 'x', *text = NULL;
    int32_t member = 77;
    uint64_t number = 77;
    CHECK_REFUSED(raidkit_array_flush(NULL), RAIDKIT_ERR_NULL, "array");
    CHECK_REFUSED(raidkit_array_read(array, NULL, 1, 0), RAIDKIT_ERR_NULL, "buffer");
    CHECK_OK(raidkit_array_read(array, NULL, 0, 0));
    CHECK_STATUS(raidkit_array_read(array, &byte, 1, size), RAIDKIT_ERR_OUT_OF_RANGE);
    CHECK_STATUS(raidkit_array_read(array, &byte, SIZE_MAX, 0), RAIDKIT_ERR_LENGTH);
    CHECK_STATUS(raidkit_array_write(array, &byte, 1, 0, RAIDKIT_DEALLOCATE), INVALID);
    CHECK_STATUS(raidkit_array_discard(array, 1, UINT64_MAX), RAIDKIT_ERR_OUT_OF_RANGE);
    CHECK_STATUS(raidkit_array_fail(array, -5), RAIDKIT_ERR_NO_SUCH_MEMBER);
    CHECK_STATUS(raidkit_array_replace(array, 0, INT32_MAX), RAIDKIT_ERR_NO_SUCH_MEMBER);
    CHECK_STATUS(raidkit_array_member_in_slot(array, -1, &member), RAIDKIT_ERR_NO_SUCH_MEMBER);
    CHECK_STATUS(raidkit_array_member_named(array, NULL, &member), RAIDKIT_ERR_NULL);
    CHECK_STATUS(raidkit_array_add(array, NULL, 0, &member), RAIDKIT_ERR_NULL);
    CHECK_STATUS(raidkit_array_add(array, disks[0], 0, &member), RAIDKIT_ERR_IN_USE);
    CHECK_STATUS(raidkit_array_add(array, disks[0], RAIDKIT_RE_ADD | RAIDKIT_AS_SPARE, &member), INVALID);
    CHECK_STATUS(raidkit_array_start_sync(array, 99), INVALID);
    CHECK_STATUS(raidkit_array_set_policy(array, UINT32_MAX), INVALID);
    CHECK_STATUS(raidkit_array_set_journal_mode(array, RAIDKIT_JOURNAL_NONE), INVALID);
    CHECK_STATUS(raidkit_array_grow(array, NULL), RAIDKIT_ERR_NULL);
    CHECK_STATUS(raidkit_array_add_bitmap(array, NULL), RAIDKIT_ERR_NULL);
    CHECK_STATUS(raidkit_array_get_info(array, NULL), RAIDKIT_ERR_NULL);
    CHECK_STATUS(raidkit_events_next(NULL, 0, NULL), RAIDKIT_ERR_NULL);
    CHECK_STATUS(raidkit_array_attribute(array, "colour", &text), RAIDKIT_ERR_NO_SUCH_ATTRIBUTE);
    CHECK_REFUSED(raidkit_array_counter(array, "colour", &number), INVALID, "preread_bytes");
    CHECK(byte == 'x' && !text && member == 77 && number == 77);

    raidkit_device *device = NULL;
    raidkit_callbacks empty = {.size = sizeof empty};
    CHECK_REFUSED(raidkit_device_from_callbacks(&empty, &device), RAIDKIT_ERR_NULL, "get_size");
    CHECK_REFUSED(raidkit_device_open(NULL, 0, &device), RAIDKIT_ERR_NULL, "path");
    raidkit_device_free(device);
    raidkit_array_free(NULL);
    raidkit_events_free(NULL);
    raidkit_text_free(NULL);
    verify(array, size);
}

static void a_batch_runs_in_order_or_not_at_all(const raidkit_array *array, size_t size) {
    char in[] = "abcdef", out[7] = "";
    raidkit_request requests[] = {
        REQUEST(RAIDKIT_OP_WRITE, .buffer = in, .len = 6, .offset = 10),
        REQUEST(RAIDKIT_OP_WRITE, .buffer = in, .len = 2, .offset = 12),
        REQUEST(RAIDKIT_OP_WRITE_ZEROES, .len = 1, .offset = 15),
        REQUEST(RAIDKIT_OP_DISCARD, .len = 1, .offset = size),
        REQUEST(RAIDKIT_OP_FLUSH),
        REQUEST(RAIDKIT_OP_READ, .buffer = in + 5, .len = 6, .offset = 10),
    };
    raidkit_status results[6] = {RAIDKIT_MISMATCH};
    CHECK_STATUS(raidkit_array_submit(array, requests, 6, results), RAIDKIT_ERR_OVERLAP);
    requests[5].buffer = out;
    requests[4].operation = 0;
    CHECK_STATUS(raidkit_array_submit(array, requests, 6, results), INVALID);
    CHECK(results[0] == RAIDKIT_MISMATCH);
    verify(array, size);

    requests[4].operation = RAIDKIT_OP_FLUSH;
    CHECK_STATUS(raidkit_array_submit(array, requests, 6, results), RAIDKIT_ERR_OUT_OF_RANGE);
    for (int i = 0; i < 6; i++) CHECK(results[i] == (i == 3 ? RAIDKIT_ERR_OUT_OF_RANGE : RAIDKIT_OK));
    CHECK(!strcmp(out, "ababe"));
    CHECK_OK(raidkit_array_submit(array, requests, 2, NULL));
    CHECK_OK(raidkit_array_submit(array, NULL, 0, NULL));
}

static void every_listed_attribute_can_be_read(const raidkit_array *array) {
    char *names, *value;
    int found = 0;
    CHECK_OK(raidkit_array_set_attribute(array, "rd1/errors", "41"));
    CHECK_OK(raidkit_array_attribute_names(array, &names));
    for (char *name = strtok(names, "\n"); name; name = strtok(NULL, "\n")) {
        CHECK_OK(raidkit_array_attribute(array, name, &value));
        found += !strcmp(name, "dev-disk1/errors") && !strcmp(value, "41");
        raidkit_text_free(value);
    }
    raidkit_text_free(names);
    CHECK(found == 1);
}

static void *fail_on_another_thread(void *array) {
    CHECK(!*raidkit_last_error());
    CHECK_REFUSED(raidkit_array_fail(array, 99), RAIDKIT_ERR_NO_SUCH_MEMBER, "99");
    return NULL;
}

int main(void) {
    make_images("disk", disks, 3);
    bad_options_make_no_array();
    raidkit_array *array = create_with_longer_options();
    size_t size = fill(array);
    bad_calls_change_nothing(array, size);
    a_batch_runs_in_order_or_not_at_all(array, size);
    every_listed_attribute_can_be_read(array);

    pthread_t thread;
    CHECK_STATUS(raidkit_array_fail(array, 88), RAIDKIT_ERR_NO_SUCH_MEMBER);
    CHECK(!pthread_create(&thread, NULL, fail_on_another_thread, array));
    CHECK(!pthread_join(thread, NULL) && strstr(raidkit_last_error(), "88"));

    CHECK_OK(raidkit_array_stop(array));
    CHECK_STATUS(raidkit_array_flush(array), RAIDKIT_ERR_STOPPED);
    stop(array);
    free_devices(disks, 3);
    return 0;
}
