/*
 * Loads ISA-L and our libisal.so.2 side by side, and gives both the same calls.
 *
 *   drop_in THEIRS.so OURS.so
 */
#include <dlfcn.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

typedef unsigned char byte;

struct library {
    byte (*mul)(byte, byte);
    byte (*inv)(byte);
    void (*rs)(byte *, int, int);
    void (*cauchy)(byte *, int, int);
    int (*invert)(byte *, byte *, int);
    void (*init)(int, int, byte *, byte *);
    void (*init_base)(int, int, byte *, byte *);
    void (*encode)(int, int, int, byte *, byte **, byte **);
    void (*update)(int, int, int, int, byte *, byte *, byte **);
};

enum { MAX_K = 300, MAX_M = 14, MAX_LEN = 9000, CELLS = (MAX_K + MAX_M) * MAX_K, CASES = 1500 };

static struct library theirs, ours;
static byte noise[MAX_K * 64 + MAX_LEN], outputs[2][MAX_M][MAX_LEN + 128];
static byte matrix[CELLS], other[CELLS], inverses[2][CELLS], tables[2][32 * MAX_K * MAX_M];
static int number;

#define CHECK(condition)                                                          \
    do {                                                                          \
        if (!(condition)) {                                                       \
            fprintf(stderr, "case %d, line %d: %s\n", number, __LINE__, #condition); \
            exit(1);                                                              \
        }                                                                         \
    } while (0)
#define FIND(field, name) CHECK((*(void **)&library->field = dlsym(handle, name)) != NULL)

static void load(struct library *library, const char *path)
{
    void *handle = dlopen(path, RTLD_NOW);
    CHECK(handle != NULL);
    FIND(mul, "gf_mul");
    FIND(inv, "gf_inv");
    FIND(rs, "gf_gen_rs_matrix");
    FIND(cauchy, "gf_gen_cauchy1_matrix");
    FIND(invert, "gf_invert_matrix");
    FIND(init, "ec_init_tables");
    FIND(init_base, "ec_init_tables_base");
    FIND(encode, "ec_encode_data");
    FIND(update, "ec_encode_data_update");
}

static int below(int limit)
{
    return rand() % limit;
}

/* Leaves in `matrix` the identity and `m` rows, of one of ISA-L's kinds or of noise. */
static void make_matrix(int k, int m)
{
    int kind = below(3);
    (kind ? theirs.rs : theirs.cauchy)(other, k + m, k);
    (kind ? ours.rs : ours.cauchy)(matrix, k + m, k);
    CHECK(memcmp(matrix, other, (size_t)((k + m) * k)) == 0);
    for (int i = 0; kind == 2 && i < k * m; i++)
        matrix[k * k + i] = (byte)(below(4) ? below(256) : below(2));
}

static void compare_inverses(int k, int m)
{
    int status;
    memcpy(other, matrix + m * k, (size_t)(k * k));
    status = theirs.invert(other, inverses[0], k);
    memcpy(other, matrix + m * k, (size_t)(k * k));
    CHECK(ours.invert(other, inverses[1], k) == status);
    CHECK(status != 0 || memcmp(inverses[0], inverses[1], (size_t)(k * k)) == 0);
}

/* Encodes and updates with some of the rows, from tables that were made for all, and moved. */
static void compare_products(int k, int m)
{
    int len = below(4) ? below(MAX_LEN) : below(100), first = below(3) ? 0 : below(m);
    int index = below(k), alike = below(2), offset = below(64), rows = m - first;
    byte *data[MAX_K], *coding[2][MAX_M], *moved = tables[1] + (first ? 1 : 0);

    theirs.init_base(k, m, matrix + k * k, tables[0]);
    ours.init(k, m, matrix + k * k, tables[1]);
    CHECK(memcmp(tables[0], tables[1], (size_t)(32 * k * m)) == 0);
    theirs.init(k, rows, matrix + (k + first) * k, tables[0]);
    memmove(moved, tables[1] + 32 * k * first, (size_t)(32 * k * rows));

    for (int i = 0; i < k; i++)
        data[i] = noise + below(MAX_K * 64);
    for (int row = 0; row < rows; row++) {
        offset = alike ? offset : below(64);
        coding[0][row] = outputs[0][row] + offset;
        coding[1][row] = outputs[1][row] + offset;
    }
    theirs.encode(len, k, rows, tables[0], data, coding[0]);
    ours.encode(len, k, rows, moved, data, coding[1]);
    CHECK(memcmp(outputs[0], outputs[1], sizeof outputs[0]) == 0);
    theirs.update(len, k, rows, index, tables[0], data[0], coding[0]);
    ours.update(len, k, rows, index, moved, data[0], coding[1]);
    CHECK(memcmp(outputs[0], outputs[1], sizeof outputs[0]) == 0);

    if (rows <= 6) {
        memcpy(coding[1][0], data[index], (size_t)len);
        theirs.encode(len, k, rows, tables[0], data, coding[0]);
        data[index] = coding[1][0];
        ours.encode(len, k, rows, moved, data, coding[1]);
    }
    ours.encode(-len, k, rows, moved, data, coding[1]);
    ours.update(len, k, -rows, index, moved, data[0], coding[1]);
    CHECK(memcmp(outputs[0], outputs[1], sizeof outputs[0]) == 0);
}

int main(int argc, char **argv)
{
    CHECK(argc == 3);
    load(&theirs, argv[1]);
    load(&ours, argv[2]);
    CHECK(theirs.encode != ours.encode);
    for (int a = 0; a < 256; a++) {
        CHECK(ours.inv((byte)a) == theirs.inv((byte)a));
        for (int b = 0; b < 256; b++)
            CHECK(ours.mul((byte)a, (byte)b) == theirs.mul((byte)a, (byte)b));
    }
    for (size_t i = 0; i < sizeof noise; i++)
        noise[i] = (byte)below(256);
    for (number = 0; number < CASES; number++) {
        int k = 1 + (below(30) ? below(30) : below(MAX_K)), m = 1 + below(below(4) ? 6 : MAX_M);
        make_matrix(k, m);
        if (k <= 30)
            compare_inverses(k, m);
        compare_products(k, m);
    }
    return 0;
}
