/* Works out the geometry of a RAID6 of noise that has no superblocks, and copies it. */
#include <string.h>

#include "check.h"

enum { MEMBERS = 5, CHUNK = 16 << 10, MEMBER_SIZE = 1 << 20, SIZE = 3 * MEMBER_SIZE };

static unsigned char content[SIZE], copied[SIZE];

static int cancel(void *context, uint64_t done, uint64_t total)
{
    *(int *)context += done <= total;
    return 1;
}

int main(void)
{
    raidkit_device *members[MEMBERS], *pile[MEMBERS];
    raidkit_create_options plan = {.size = sizeof plan, .level = "raid6", .chunk = CHUNK};
    raidkit_survey_options disks = {.size = sizeof disks, .devices = pile, .device_count = MEMBERS};
    raidkit_infer_options known = {.size = sizeof known};
    raidkit_copy_options copy = {.size = sizeof copy, .path = "copy"};
    raidkit_inference *inference = NULL;
    raidkit_volume *volume = NULL;
    raidkit_copy_report *report = NULL;
    raidkit_array *array = NULL;
    uint64_t state = 1, data_offset = 0;
    int calls = 0;

    for (size_t i = 0; i < SIZE; i++) {
        state = state * 6364136223846793005u + 1442695040888963407u;
        content[i] = (unsigned char)(state >> 56);
    }
    for (int i = 0; i < MEMBERS; i++) {
        char name[] = {(char)('a' + i), 0};
        CHECK_OK(raidkit_device_create(name, MEMBER_SIZE, &members[i]));
        pile[i * 2 % MEMBERS] = members[i];
    }
    plan.members = members;
    plan.member_count = MEMBERS;
    plan.flags = RAIDKIT_ASSUME_CLEAN;
    CHECK_OK(raidkit_array_build(&plan, &array));
    CHECK_OK(raidkit_array_write(array, content, SIZE, 0, 0));
    CHECK_OK(raidkit_array_stop(array));
    raidkit_array_free(array);

    /* Q gives the order, but noise cannot show the layout. */
    CHECK_OK(raidkit_inference_new(&disks, NULL, &inference));
    CHECK(inference->verdict == RAIDKIT_VERDICT_UNDECIDED);
    CHECK(inference->candidate_count > 1 && inference->unknown_count > 0);
    CHECK_STATUS(raidkit_inference_volume(inference, &volume), RAIDKIT_ERR_INVALID_ARGUMENT);
    raidkit_inference_free(inference);

    known.level = "raid6";
    known.layout = "left-symmetric";
    known.data_offset = &data_offset;
    CHECK_OK(raidkit_inference_new(&disks, &known, &inference));
    CHECK(inference->verdict == RAIDKIT_VERDICT_FOUND && inference->candidate_count == 1);
    CHECK(inference->candidates[0]->chunk == CHUNK);
    CHECK(inference->candidates[0]->member_count == MEMBERS && inference->left_out_count == 0);
    CHECK_OK(raidkit_inference_volume(inference, &volume));
    raidkit_inference_free(inference);
    CHECK_OK(raidkit_volume_copy_out(volume, &copy, &report));
    raidkit_copy_report_free(report);
    raidkit_volume_free(volume);

    FILE *file = fopen("copy", "rb");
    CHECK(file && fread(copied, 1, SIZE, file) == SIZE && memcmp(copied, content, SIZE) == 0);
    fclose(file);

    inference = NULL;
    known.progress = cancel;
    known.context = &calls;
    CHECK_STATUS(raidkit_inference_new(&disks, &known, &inference), RAIDKIT_ERR_INTERRUPTED);
    known.chunk = 1000;
    CHECK_STATUS(raidkit_inference_new(&disks, &known, &inference), RAIDKIT_ERR_INVALID_ARGUMENT);
    CHECK_STATUS(raidkit_inference_new(NULL, NULL, &inference), RAIDKIT_ERR_NULL);
    CHECK_STATUS(raidkit_inference_volume(NULL, &volume), RAIDKIT_ERR_NULL);
    CHECK(calls == 1 && inference == NULL);
    raidkit_inference_free(NULL);
    for (int i = 0; i < MEMBERS; i++)
        raidkit_device_free(members[i]);
    return 0;
}
