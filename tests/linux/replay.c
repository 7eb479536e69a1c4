/* replay DEVICE: makes the requests on stdin ("r|w OFFSET LENGTH"), one at a time, with direct I/O. */
#define _GNU_SOURCE
#include <fcntl.h>
#include <stdio.h>
#include <unistd.h>

static _Alignas(4096) char buffer[4 << 20];

int main(int argc, char **argv)
{
    int fd = argc == 2 ? open(argv[1], O_RDWR | O_DIRECT) : -1;
    char kind;
    long offset, len;

    while (scanf(" %c %ld %ld", &kind, &offset, &len) == 3) {
        if (len > (long)sizeof buffer ||
            (kind == 'w' ? pwrite(fd, buffer, len, offset) : pread(fd, buffer, len, offset)) != len) {
            perror("replay");
            return 1;
        }
    }
    return 0;
}
