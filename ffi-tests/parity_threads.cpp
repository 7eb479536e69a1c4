// From C++: threads make the first calls at once, and RAIDKIT_BACKEND is honoured.
#include <string>
#include <thread>
#include <vector>

#include "check.h"

static void round_trip(unsigned char seed) {
    const size_t len = 50001, lost[] = {2, 0};
    std::vector<std::vector<unsigned char>> stripe(5, std::vector<unsigned char>(len));
    std::vector<void *> blocks;
    for (auto &block : stripe) {
        for (auto &byte : block) byte = seed = static_cast<unsigned char>((seed + 7) % 251);
        blocks.push_back(block.data());
    }
    CHECK_OK(raidkit_pq_gen(3, len, blocks.data()));
    const auto original = stripe;
    for (size_t index : lost) stripe[index].assign(len, 0);
    CHECK_OK(raidkit_pq_recover(3, len, blocks.data(), lost, 2));
    CHECK(stripe == original);
}

int main() {
    CHECK(setenv("RAIDKIT_BACKEND", "portable", 1) == 0);
    std::vector<std::thread> threads;
    for (unsigned char seed = 0; seed < 8; seed++) threads.emplace_back(round_trip, seed);
    for (auto &thread : threads) thread.join();
    CHECK(std::string(raidkit_backend()) == "portable");

    using std::to_string;
    CHECK(raidkit_version() == to_string(RAIDKIT_VERSION_MAJOR) + "." +
                                   to_string(RAIDKIT_VERSION_MINOR) + "." +
                                   to_string(RAIDKIT_VERSION_PATCH));
    CHECK(std::string(raidkit_status_text(RAIDKIT_ERR_OVERLAP)) == "an output overlaps another block");
    CHECK(std::string(raidkit_status_text(12345)) == "unknown status");
}
