/* A program that does what each line of its input says, checks its own results, and then prints
 * "did COMMAND". A wrong result prints WRONG and ends it with status 1. */
#include "subject.h"

#include <sys/prctl.h>

OPAQUE long counted(long n) { return n * 0x1234567 + 1; }

void call_counted(long times)
{
    for (long i = 0; i < times; i++)
        CHECK(counted(i) == i * 0x1234567 + 1);
}

pthread_t spawn(void *(*run)(void *), long arg)
{
    pthread_t thread;
    CHECK(pthread_create(&thread, 0, run, (void *) arg) == 0);
    return thread;
}

#include "busy.inc"
#include "blocked.inc"
#include "lifecycle.inc"
#include "signals.inc"
#include "hostile.inc"

/* Makes no system call but write, unlike dprintf. */
static void say_done(const char *command)
{
    char text[600];
    CHECK(write(1, text, sprintf(text, "did %s\n", command)) > 0);
}

COMMAND(call) { call_counted(atol(arg)); }

COMMAND(quit)
{
    stop_busy_threads();
    say_done("quit");
    _exit(0);
}

extern const struct command __start_commands[], __stop_commands[];

static void *obey(void *unused)
{
    for (;;) {
        /* Byte by byte, so that nothing is lost at an exec, and with no retry after EINTR. */
        char line[512], *end = line;
        do
            CHECK(read(0, end, 1) == 1);
        while (*end++ != '\n');
        end[-1] = 0;
        char *arg = line + strcspn(line, " ");
        if (*arg)
            *arg++ = 0;
        const struct command *c = __start_commands;
        while (c < __stop_commands && strcmp(c->name, line) != 0)
            c++;
        CHECK(c < __stop_commands);
        c->run(arg);
        say_done(line);
    }
}

int main(void)
{
    prctl(PR_SET_PTRACER, PR_SET_PTRACER_ANY);
    dprintf(1, "ready\n");
    obey(0);
}
