/* Says which files give a program that needs all of ISA-L its erasure code and its CRC. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <stdint.h>
#include <stdio.h>
#include <string.h>

unsigned char gf_mul(unsigned char a, unsigned char b);
uint32_t crc32_gzip_refl(uint32_t seed, const unsigned char *bytes, uint64_t len);

static const char *owner(const char *name)
{
    Dl_info info;
    if (!dladdr(dlsym(RTLD_DEFAULT, name), &info))
        return "nobody";
    return strstr(info.dli_fname, "/raidkit/libisal") ? "raidkit" : "ISA-L";
}

int main(void)
{
    printf("%x from %s, ", gf_mul(0x80, 2), owner("gf_mul"));
    printf("%x from %s\n", crc32_gzip_refl(0, (const unsigned char *)"123456789", 9),
           owner("crc32_gzip_refl"));
    return 0;
}
