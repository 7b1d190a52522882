/* A thread that waits in a system call, and must be woken by nothing but "wake". */
#include <poll.h>
#include <sys/epoll.h>
#include <sys/select.h>
#include <sys/syscall.h>
#include <time.h>

/* The syscall instruction has short neighbours, so a jump nearby displaces it. */
long raw_syscall(long a, long b, long c, long d, long number);
__asm__(".text\n"
        ".globl raw_syscall\n"
        ".type raw_syscall, @function\n"
        "raw_syscall: .cfi_startproc\n"
        "    mov %rcx, %r10\n"
        "    mov %r8d, %eax\n"
        "    xor %r8d, %r8d\n"
        "    push %rax\n"
        "    pop %rax\n"
        "    syscall\n"
        "    push %rax\n"
        "    pop %rax\n"
        "    ret\n"
        ".cfi_endproc\n"
        ".size raw_syscall, . - raw_syscall\n"
        ".balign 16\n");

static pthread_t waiter;
static atomic_int waiter_id, woken, nudges;
static int wake_pipe[2];
static char wait_kind[32];

static void *wait_in_syscall(void *unused)
{
    int fd = wake_pipe[0], epoll = epoll_create1(0);
    struct epoll_event event = {.events = EPOLLIN};
    epoll_ctl(epoll, EPOLL_CTL_ADD, fd, &event);
    struct pollfd polled = {fd, POLLIN};
    fd_set set;
    FD_ZERO(&set);
    FD_SET(fd, &set);
    struct timespec hour = {3600};
    long wake_signal = 1L << (SIGUSR2 - 1), byte;
    syscall(SYS_rt_sigprocmask, SIG_BLOCK, &wake_signal, 0, 8);

    waiter_id = syscall(SYS_gettid);
    if (strcmp(wait_kind, "read") == 0)
        CHECK(raw_syscall(fd, (long) &byte, 1, 0, SYS_read) == 1);
    else if (strcmp(wait_kind, "poll") == 0)
        CHECK(raw_syscall((long) &polled, 1, 3600000, 0, SYS_poll) == 1);
    else if (strcmp(wait_kind, "select") == 0)
        CHECK(raw_syscall(fd + 1, (long) &set, 0, 0, SYS_select) == 1);
    else if (strcmp(wait_kind, "futex") == 0)
        CHECK(raw_syscall((long) &woken, 0, 0, (long) &hour, SYS_futex) != -EINTR);
    else if (strcmp(wait_kind, "epoll_wait") == 0)
        CHECK(raw_syscall(epoll, (long) &event, 1, -1, SYS_epoll_wait) == 1);
    else
        CHECK(raw_syscall((long) &wake_signal, 0, 0, 8, SYS_rt_sigtimedwait) == SIGUSR2);
    CHECK(woken);
    return 0;
}

static void await_sleep(void)
{
    for (char path[64], text[256] = ""; !strstr(text, ") S "); usleep(200)) {
        snprintf(path, sizeof path, "/proc/self/task/%d/stat", waiter_id);
        FILE *file = fopen(path, "r");
        if (file) {
            fgets(text, sizeof text, file);
            fclose(file);
        }
    }
}

COMMAND(wait)
{
    CHECK(pipe(wake_pipe) == 0);
    snprintf(wait_kind, sizeof wait_kind, "%s", arg);
    woken = waiter_id = 0;
    waiter = spawn(wait_in_syscall, 0);
    await_sleep();
}

static void on_nudge(int sig) { nudges++; }

/* Interrupts a read with a handler that has the kernel restart it. */
COMMAND(nudge)
{
    struct sigaction action = {.sa_handler = on_nudge, .sa_flags = SA_RESTART};
    sigaction(SIGUSR1, &action, 0);
    int seen = nudges;
    pthread_kill(waiter, SIGUSR1);
    while (nudges == seen)
        usleep(200);
    await_sleep();
}

COMMAND(wake)
{
    woken = 1;
    CHECK(write(wake_pipe[1], "", 1) == 1);
    syscall(SYS_futex, &woken, 1, 1);
    pthread_kill(waiter, SIGUSR2);
    pthread_join(waiter, 0);
    close(wake_pipe[0]);
    close(wake_pipe[1]);
}
