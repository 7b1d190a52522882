/* Threads that run through "hot" without pause, and a storm of signals whose handler does too. */

/* hot(n) is 3n + 18. It has short instructions, a loop, a call, and a cache line's edge. */
long hot(long n);
__asm__(".text\n"
        ".balign 64\n"
        ".skip 61, 0xcc\n"
        ".globl hot\n"
        ".type hot, @function\n"
        "hot: .cfi_startproc\n"
        "    mov $5, %eax\n"
        "    xor %ecx, %ecx\n"
        "    mov $3, %cl\n"
        "1:  add %rdi, %rax\n"
        "    dec %ecx\n"
        "    jnz 1b\n"
        "    lea 2f(%rip), %rdx\n"
        "    call *%rdx\n"
        "    inc %rax\n"
        "    call 2f\n"
        "2:  add $4, %rax\n"
        "    ret\n"
        ".cfi_endproc\n"
        ".size hot, . - hot\n"
        ".balign 16\n");
#define HOT(n) (3 * (n) + 18)

static pthread_t spinners[16], stormer;
static int spinner_count, storming;
static struct {
    _Alignas(64) atomic_long turns;
} progress[16];
static atomic_int storm_over, spin_over;
static atomic_long signals_sent, signals_handled, values_sent, values_handled;

static void *spin(void *index)
{
    for (long n = 0; !spin_over; n++) {
        CHECK(hot(n) == HOT(n));
        atomic_store_explicit(&progress[(long) index].turns, n, memory_order_relaxed);
    }
    return 0;
}

COMMAND(spin)
{
    for (int i = atoi(arg); i > 0; i--, spinner_count++)
        spinners[spinner_count] = spawn(spin, spinner_count);
}

#ifdef __GLIBC__
static void on_storm(int sig, siginfo_t *info, void *context)
{
    CHECK(info->si_code == SI_QUEUE);
    CHECK(hot(-sig) == HOT(-sig));
    values_handled += info->si_value.sival_int;
    signals_handled++;
}

/* Real-time signals queue, so each must arrive exactly once, with its value. */
static void *storm(void *unused)
{
    for (int n = 0; !storm_over; n++) {
        if (signals_sent - signals_handled < 8) {
            CHECK(pthread_sigqueue(spinners[n % spinner_count], SIGRTMIN + 4, (union sigval){.sival_int = n}) == 0);
            values_sent += n;
            signals_sent++;
        }
        usleep(50);
    }
    return 0;
}

COMMAND(storm)
{
    struct sigaction action = {.sa_sigaction = on_storm, .sa_flags = SA_SIGINFO};
    CHECK(sigaction(SIGRTMIN + 4, &action, 0) == 0);
    stormer = spawn(storm, 0);
    storming = 1;
}
#endif

/* Waits until every busy thread has advanced. */
COMMAND(ping)
{
    for (int i = 0; i < spinner_count; i++)
        for (long seen = progress[i].turns; labs(progress[i].turns - seen) < 3;)
            usleep(200);
}

/* Ends the storm once it has sent ARG signals. */
COMMAND(calm)
{
    while (signals_sent < atol(arg))
        usleep(1000);
    storm_over = 1;
    storming = 0;
    pthread_join(stormer, 0);
    for (int i = 0; i < 30000 && signals_handled < signals_sent; i++)
        usleep(1000);
    dprintf(1, "%ld signals sent, %ld handled\n", signals_sent, signals_handled);
    CHECK(signals_handled == signals_sent && values_handled == values_sent);
}

static atomic_int parked, parking;

static void on_park(int sig)
{
    for (parked++; parking;)
        usleep(200);
    parked--;
}

/* Holds every busy thread in a signal handler, from wherever it was, until "unpark". */
COMMAND(park)
{
    sigaction(SIGVTALRM, &(struct sigaction){.sa_handler = on_park}, 0);
    parking = 1;
    for (int i = 0; i < spinner_count; i++)
        pthread_kill(spinners[i], SIGVTALRM);
    while (parked < spinner_count)
        usleep(200);
}

COMMAND(unpark)
{
    for (parking = 0; parked > 0;)
        usleep(200);
}

static void stop_busy_threads(void)
{
    if (storming)
        command_calm("0");
    spin_over = 1;
    for (int i = 0; i < spinner_count; i++)
        pthread_join(spinners[i], 0);
}
