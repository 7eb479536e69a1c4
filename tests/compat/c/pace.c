/* Preloaded into mdadm, so that a reshape depends on its backups. */
#define _GNU_SOURCE
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

#define MD "/sys/block/md0/md/"

static int is_file(int fd, const char *path) {
    struct stat opened, named;
    return fstat(fd, &opened) == 0 && stat(path, &named) == 0 && opened.st_dev == named.st_dev &&
           opened.st_ino == named.st_ino;
}

/* mdadm 4.2 starts a reshape with sync_max at "max", which the kernel will not lower again, so
 * the kernel runs ahead of the backups. Hold it where it starts; mdadm then lets it on in step. */
ssize_t write(int fd, const void *bytes, size_t len) {
    if (len != 3 || memcmp(bytes, "max", 3) != 0 || !is_file(fd, MD "sync_max"))
        return syscall(SYS_write, fd, bytes, len);

    char start[32];
    int sync_min = open(MD "sync_min", O_RDONLY);
    ssize_t digits = read(sync_min, start, sizeof start);
    close(sync_min);
    return digits > 0 && syscall(SYS_write, fd, start, digits) == digits ? 3 : -1;
}

/* With CRASH set, dies once both halves of the backup file are filled. It is synced when it is
 * created and after each, and the kernel is let into a half only after that. */
int fsync(int fd) {
    static int syncs;

    if (getenv("CRASH") && is_file(fd, "/tmp/backup") && ++syncs == 3) _exit(1);
    return fdatasync(fd);
}
