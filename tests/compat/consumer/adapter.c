/* Declares the adapter's function for itself, as mdadm does. */
int geo_map(int block, unsigned long long stripe, int raid_disks, int level, int layout);

int main(void) {
    return geo_map(-2, 1, 5, 6, 2) != 4;
}
