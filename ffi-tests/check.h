/* Assertions for the test programs. Unlike assert(), they cannot be compiled out. */
#ifndef CHECK_H
#define CHECK_H

#include <stdio.h>
#include <stdlib.h>

#include <raidkit.h>

#define CHECK(condition)                                                    \
    do {                                                                    \
        if (!(condition)) {                                                 \
            fprintf(stderr, "%s:%d: %s\n", __FILE__, __LINE__, #condition); \
            exit(1);                                                        \
        }                                                                   \
    } while (0)

#define CHECK_STATUS(call, expected)                                                    \
    do {                                                                                \
        raidkit_status status_ = (call);                                                \
        if (status_ != (expected)) {                                                    \
            fprintf(stderr, "%s:%d: %s: %s, expected %s\n", __FILE__, __LINE__, #call,  \
                    raidkit_status_text(status_), #expected);                           \
            exit(1);                                                                    \
        }                                                                               \
    } while (0)

#define CHECK_OK(call) CHECK_STATUS(call, RAIDKIT_OK)

#endif
