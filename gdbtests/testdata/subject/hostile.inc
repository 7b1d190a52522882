/* A program that makes tracing hard. */

/* Has this thread's process die at the listed system calls, or else at all others. The constants
 * are those of linux/filter.h and linux/seccomp.h, which musl-gcc cannot see. */
static void filter_syscalls(const int *listed, int count, int listed_are_fatal)
{
    enum { LOAD = 0x20, JUMP_IF_EQUAL = 0x15, RETURN = 0x06, MODE_FILTER = 2 };
    static const unsigned int verdicts[] = {0x7fff0000 /* allow */, 0x80000000 /* kill */};
    struct step {
        unsigned short code;
        unsigned char if_true, if_false;
        unsigned int operand;
    } filter[16] = {{LOAD}};
    for (int i = 0; i < count; i++)
        filter[1 + i] = (struct step){JUMP_IF_EQUAL, count - i, 0, listed[i]};
    filter[count + 1] = (struct step){RETURN, .operand = verdicts[!listed_are_fatal]};
    filter[count + 2] = (struct step){RETURN, .operand = verdicts[listed_are_fatal]};
    struct {
        unsigned short length;
        void *filter;
    } program = {count + 3, filter};
    CHECK(prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) == 0 && prctl(PR_SET_SECCOMP, MODE_FILTER, &program) == 0);
}

/* Forbids getting or changing memory, and opening files. */
COMMAND(seccomp)
{
    filter_syscalls((int[]){SYS_mmap, SYS_munmap, SYS_mprotect, SYS_memfd_create, SYS_openat, SYS_open}, 6, 1);
}

/* Calls counted ARG times. From then on, this thread may do nothing but read, write and exit. */
COMMAND(mute)
{
    filter_syscalls((int[]){SYS_read, SYS_write, SYS_exit_group}, 3, 0);
    call_counted(atol(arg));
}

static sigjmp_buf scribbling;
static void on_unmapped(int sig) { siglongjmp(scribbling, 1); }

/* Overwrites every shared, writable mapping. ARG is a seed, which also picks what is written. */
COMMAND(scribble)
{
    volatile int mappings = 0;
    unsigned long state = atol(arg), style = state % 4, start, end;
    char line[512], perms[5];
    FILE *maps = fopen("/proc/self/maps", "r");
    while (fgets(line, sizeof line, maps)) {
        if (sscanf(line, "%lx-%lx %4s", &start, &end, perms) != 3 || strcmp(perms, "rw-s") != 0)
            continue;
        mappings++;
        /* The server ends a run whose buffer is damaged, and that takes the mapping away. */
        signal(SIGSEGV, on_unmapped);
        if (sigsetjmp(scribbling, 1))
            break;
        for (unsigned long *word = (unsigned long *) start; word < (unsigned long *) end; word++) {
            state = state * 6364136223846793005 + 1442695040888963407;
            if (style < 3)
                *word = style == 0 ? state : style == 1 ? -1ul : state >> 54;
            else if (state >> 59 == 0)
                *word ^= 1ul << (state >> 32) % 64;
        }
    }
    signal(SIGSEGV, SIG_DFL);
    fclose(maps);
    CHECK(mappings > 0);
}

/* From then on, only a privileged tracer may attach. */
COMMAND(undumpable) { CHECK(prctl(PR_SET_DUMPABLE, 0, 0, 0, 0) == 0); }
