/* The frame of a program that repeats one deterministic round for ever, and checks itself.
 *
 * The first round runs before the first checkpoint, so before any probe. SAME notes a value then,
 * and in every later round ends the program if the value differs. Tests probe the functions whose
 * names start with t_. */
#define _GNU_SOURCE 1
#include <execinfo.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#define OPAQUE __attribute__((noipa))
#define SAME(value) same((unsigned long) (value), #value, __LINE__)

static unsigned long noted[1 << 14];
static int position, first_count, rounds;

static void one_round(void);

OPAQUE static void same(unsigned long value, const char *what, int line)
{
    if (rounds == 0)
        noted[position] = value;
    if (noted[position] != value) {
        dprintf(2, "WRONG: round %d, value %d, line %d: %s is %#lx, was %#lx\n", rounds, position, line, what, value,
                noted[position]);
        _exit(1);
    }
    position++;
}

__attribute__((unused)) OPAQUE static void same_backtrace(void)
{
    void *frames[32];
    int depth = backtrace(frames, 32);
    SAME(depth);
    for (int i = 0; i < depth; i++)
        SAME(frames[i]);
}

#ifdef __cplusplus
extern "C"
#endif
OPAQUE void checkpoint(void)
{
    __asm__ volatile("");
}

int main(void)
{
    /* Through a volatile pointer, so that every round is called from the same place. */
    void (*volatile round)(void) = one_round;
    for (;;) {
        position = 0;
        round();
        if (rounds++ == 0)
            first_count = position;
        if (position != first_count) {
            dprintf(2, "WRONG: round %d had %d values, not %d\n", rounds, position, first_count);
            return 1;
        }
        checkpoint();
    }
}
