/* Checks that state.S finds every register, flag and red-zone byte as it left them. */
#include "rounds.h"

#include <cpuid.h>
#include <errno.h>
#include <string.h>

/* The layout is shared with state.S. */
struct machine {
    unsigned long registers[15], flags, red_zone[16];
    _Alignas(64) unsigned char extended[4096];
} before, after;

char message[300] = "a string to collect";
struct { char bytes[3000]; } large = {{1, 2, 3}};

void t_exchange_state(void);

/* Fills the x87, SSE, AVX and AVX-512 parts of an XSAVE area, as far as the processor has them. */
static void fill_extended(unsigned char *area, int salt)
{
    __asm__ volatile("xsave %0" : "+m"(before.extended) : "a"(0xe7), "d"(0));
    unsigned int enabled, size, offset, unused;
    __asm__("xgetbv" : "=a"(enabled), "=d"(unused) : "c"(0));
    for (int i = 32; i < 416; i++)
        area[i] = i < 160 && i % 16 >= 10 ? 0 : i * 7 + salt;
    for (int part = 2; part < 8; part++) {
        if (!((enabled & 0xe7) >> part & 1))
            continue;
        __cpuid_count(13, part, size, offset, unused, unused);
        for (unsigned int i = 0; i < size; i++)
            area[offset + i] = i * 11 + part + salt;
    }
    area[512] = enabled & 0xe7;
}

static void expect(const char *what, const void *a, const void *b, size_t size)
{
    for (size_t i = 0; i < size; i++)
        if (((const char *) a)[i] != ((const char *) b)[i]) {
            dprintf(2, "WRONG: byte %zu of %s changed\n", i, what);
            _exit(1);
        }
}

static void one_round(void)
{
    /* Each of carry, parity, adjust, zero, sign, direction and overflow alone, then none and all. */
    static const unsigned long flags[] = {1, 4, 0x10, 0x40, 0x80, 0x400, 0x800, 0, 0xcd5};
    for (int n = 0; n < 9; n++) {
        for (int i = 0; i < 15; i++)
            before.registers[i] = 0x0101010101010101ul * (i + 1);
        for (int i = 0; i < 16; i++)
            before.red_zone[i] = 0x5a5a5a5a5a5a5a00 + i + n;
        before.flags = flags[n];
        fill_extended(before.extended, n);
        errno = 1234;
        t_exchange_state();
        after.flags &= 0xcd5;
        expect("the registers", before.registers, after.registers, sizeof after.registers);
        expect("the flags", &before.flags, &after.flags, sizeof after.flags);
        expect("the red zone", before.red_zone, after.red_zone, sizeof after.red_zone);
        expect("the x87 and SSE state", before.extended, after.extended, 416);
        expect("the AVX state", before.extended + 576, after.extended + 576, sizeof after.extended - 576);
        SAME(errno);
    }
}
