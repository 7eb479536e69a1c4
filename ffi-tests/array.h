/* What the array programs share: image files, test data, and short forms of common calls. */
#ifndef ARRAY_H
#define ARRAY_H

#include <string.h>

#include "check.h"

#define KIB ((uint64_t)1024)
#define MIB (KIB * KIB)
#define IMAGE_SIZE (4 * MIB)
#define COMPONENT_SIZE (256 * KIB)
#define CHUNK (16 * KIB)

/* The call fails with `status`, and the message contains `words`. */
#define CHECK_REFUSED(call, status, words)            \
    do {                                              \
        CHECK_STATUS(call, status);                   \
        CHECK(strstr(raidkit_last_error(), (words))); \
    } while (0)

/* Makes the image files PREFIX0, PREFIX1 and so on. */
static inline void make_images(const char *prefix, raidkit_device **devices, size_t count) {
    for (size_t i = 0; i < count; i++) {
        char path[64];
        snprintf(path, sizeof path, "%s%zu", prefix, i);
        CHECK_OK(raidkit_device_create(path, IMAGE_SIZE, &devices[i]));
    }
}

static inline void free_devices(raidkit_device **devices, size_t count) {
    for (size_t i = 0; i < count; i++) raidkit_device_free(devices[i]);
}

/* A small array on blank devices. */
static inline raidkit_create_options plan(const char *level, raidkit_device **members, size_t count) {
    return (raidkit_create_options){
        .size = sizeof(raidkit_create_options),
        .level = level,
        .members = members,
        .member_count = count,
        .chunk = strcmp(level, "raid1") ? CHUNK : 0,
        .component_size = COMPONENT_SIZE,
        .flags = RAIDKIT_ASSUME_CLEAN,
    };
}

static inline raidkit_assemble_options assembly(raidkit_device **devices, size_t count) {
    return (raidkit_assemble_options){
        .size = sizeof(raidkit_assemble_options), .members = devices, .member_count = count};
}

static inline raidkit_array *create(raidkit_create_options options) {
    raidkit_array *array;
    CHECK_OK(raidkit_array_create(&options, &array));
    return array;
}

static inline raidkit_array *assemble(raidkit_assemble_options options) {
    raidkit_array *array;
    CHECK_OK(raidkit_array_assemble(&options, &array));
    return array;
}

static inline void stop(raidkit_array *array) {
    CHECK_OK(raidkit_array_stop(array));
    raidkit_array_free(array);
}

/* The result lasts until the next call; NULL frees the last one. */
static inline const raidkit_array_info *info(const raidkit_array *array) {
    static raidkit_array_info *latest;
    raidkit_array_info_free(latest);
    latest = NULL;
    if (array) CHECK_OK(raidkit_array_get_info(array, &latest));
    return latest;
}

/* Its period is 251, so that misplaced blocks show. */
static inline unsigned char *pattern(size_t len) {
    unsigned char *bytes = malloc(len);
    CHECK(bytes);
    for (size_t i = 0; i < len; i++) bytes[i] = (unsigned char)(i % 251);
    return bytes;
}

/* Fills the array with the pattern, and returns its size. */
static inline size_t fill(const raidkit_array *array) {
    uint64_t size;
    CHECK_OK(raidkit_array_size(array, &size));
    unsigned char *bytes = pattern(size);
    CHECK_OK(raidkit_array_write(array, bytes, size, 0, 0));
    CHECK_OK(raidkit_array_flush(array));
    free(bytes);
    return size;
}

static inline void verify(const raidkit_array *array, size_t len) {
    unsigned char *expected = pattern(len), *found = malloc(len);
    CHECK_OK(raidkit_array_read(array, found, len, 0));
    CHECK(!memcmp(found, expected, len));
    free(expected);
    free(found);
}

/* Runs a check or a repair once the array is idle, and returns the sectors it found wrong. */
static inline uint64_t scrub(const raidkit_array *array, raidkit_sync_action action) {
    CHECK_OK(raidkit_array_wait(array, RAIDKIT_NONE));
    CHECK_OK(raidkit_array_start_sync(array, action));
    CHECK_OK(raidkit_array_wait(array, RAIDKIT_NONE));
    return info(array)->mismatch_sectors;
}

#endif
