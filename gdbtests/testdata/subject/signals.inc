/* The program's own use of the signals that probes cause, and of small signal stacks. */
#include <sys/mman.h>

static const int shared_signals[] = {SIGSEGV, SIGBUS, SIGTRAP};
static atomic_int caught;
static void (*expected_handler)(int);
static int expected_blocked;

static void on_shared_signal(int sig) { caught++; }

/* ARG has any of the words handle, ignore and block. */
COMMAND(arrange)
{
    expected_handler = strstr(arg, "handle") ? on_shared_signal : strstr(arg, "ignore") ? SIG_IGN : SIG_DFL;
    expected_blocked = strstr(arg, "block") != 0;
    for (int i = 0; i < 3; i++) {
        struct sigaction action = {.sa_handler = expected_handler};
        sigaction(shared_signals[i], &action, 0);
        sigaddset(&action.sa_mask, shared_signals[i]);
        pthread_sigmask(expected_blocked ? SIG_BLOCK : SIG_UNBLOCK, &action.sa_mask, 0);
    }
}

/* Checks that the arrangement stands, and that no signal came or waits. */
COMMAND(undisturbed)
{
    sigset_t blocked, pending;
    pthread_sigmask(SIG_BLOCK, 0, &blocked);
    sigpending(&pending);
    for (int i = 0; i < 3; i++) {
        struct sigaction action;
        sigaction(shared_signals[i], 0, &action);
        CHECK(action.sa_handler == expected_handler);
        CHECK(sigismember(&blocked, shared_signals[i]) == expected_blocked);
        CHECK(!sigismember(&pending, shared_signals[i]));
    }
    CHECK(caught == 0);
}

COMMAND(raise)
{
    raise(SIGSEGV);
    CHECK(atomic_exchange(&caught, 0) == 1);
}

long counted_on_stack(long n, char *stack);
__asm__(".text\n"
        ".type counted_on_stack, @function\n"
        "counted_on_stack:\n"
        "    push %rbp\n"
        "    mov %rsp, %rbp\n"
        "    mov %rsi, %rsp\n"
        "    call counted\n"
        "    leave\n"
        "    ret\n"
        ".size counted_on_stack, . - counted_on_stack\n");

enum { STACK_SIZE = 1 << 16, FILL = 0xa5 };
static char *signal_stack;
static long room;

static void on_small_stack(int sig) { CHECK(counted_on_stack(0, signal_stack + room + 8) == 1); }

static void call_with_room(long bytes)
{
    if (!signal_stack) {
        signal_stack = (char *) mmap(0, 4096 + STACK_SIZE, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0) + 4096;
        CHECK(mprotect(signal_stack, STACK_SIZE, PROT_READ | PROT_WRITE) == 0);
    }
    memset(signal_stack, FILL, STACK_SIZE);
    CHECK(sigaltstack(&(stack_t){.ss_sp = signal_stack, .ss_size = STACK_SIZE}, 0) == 0);
    sigaction(SIGURG, &(struct sigaction){.sa_handler = on_small_stack, .sa_flags = SA_ONSTACK}, 0);
    room = bytes;
    raise(SIGURG);
}

/* Calls counted on a signal stack that has ARG bytes left above a guard page. */
COMMAND(cramped) { call_with_room(atol(arg)); }

/* Prints how far below the stack pointer a call of counted writes. */
COMMAND(depth)
{
    call_with_room(16384);
    long lowest = 0;
    while ((unsigned char) signal_stack[lowest] == FILL)
        lowest++;
    dprintf(1, "depth %ld\n", room - lowest);
}
