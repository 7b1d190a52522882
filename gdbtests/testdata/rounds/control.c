/* Control flow as a compiler lays it out: jump tables, computed gotos, cold parts, recursion,
 * backtraces, longjmp, and signal handlers that enter the function which they interrupted. */
#include "rounds.h"

#include <setjmp.h>
#include <signal.h>

static jmp_buf escape;
static sigjmp_buf signal_escape;
static volatile long sink;

OPAQUE long t_switch(int op, long a)
{
    switch (op) {
    case 0: a += 3; /* fall through */
    case 1: a *= 5; /* fall through */
    case 2: a++; break;
    case 3: a = -a; /* fall through */
    case 4: a ^= sink; break;
    case 5: return a >> 1;
    case 6: sink = a; break;
    default: return 0;
    }
    return a;
}

OPAQUE long t_computed_goto(const char *program)
{
    static void *const ops[] = {&&stop, &&twice, &&next, &&flip};
    long a = 1;
    goto *ops[(int) *program++];
twice:
    a += a;
next:
    a++;
    goto *ops[(int) *program++];
flip:
    a = ~a;
    goto *ops[(int) *program++];
stop:
    return a;
}

__attribute__((cold)) OPAQUE static void rare(long a) { sink += a; }

OPAQUE long t_cold_part(long a)
{
    long sum = 0;
    for (long i = 0; i < a; i++) {
        if (i == 2) {
            rare(sum);
            sum *= 7;
        }
        sum += i;
    }
    return sum;
}

OPAQUE long t_recurse(int depth, void (*at_bottom)(void))
{
    if (depth == 0) {
        at_bottom();
        return 1;
    }
    long below = t_recurse(depth - 1, at_bottom);
    sink = below;
    return below * 3 + depth;
}

OPAQUE void t_leap(void) { longjmp(escape, 7); }

OPAQUE long t_setjmp(void)
{
    volatile long tries = 0;
    if (setjmp(escape) == 0 || tries < 2)
        t_recurse(++tries, t_leap);
    return tries;
}

OPAQUE void t_raise(void) { raise(SIGUSR1); }

OPAQUE void t_handler(int sig)
{
    static int nesting;
    if (sig == SIGUSR2)
        siglongjmp(signal_escape, 1);
    SAME(t_recurse(2, nesting++ == 0 ? t_raise : same_backtrace));
    nesting--;
}

OPAQUE long t_leave_handler(void)
{
    if (sigsetjmp(signal_escape, 1))
        return 1;
    raise(SIGUSR2);
    return 0;
}

static void one_round(void)
{
    struct sigaction action = {.sa_handler = t_handler, .sa_flags = SA_NODEFER};
    sigaction(SIGUSR1, &action, 0);
    sigaction(SIGUSR2, &action, 0);
    sink = 0;
    for (int op = 0; op < 8; op++)
        SAME(t_switch(op, 11));
    SAME(t_computed_goto("\1\2\3\2\1"));
    SAME(t_cold_part(5));
    SAME(t_setjmp());
    SAME(t_recurse(2, t_raise));
    SAME(t_leave_handler());
}
