/* Checks what a signal handler sees when the instructions of faults.S fault. */
#include "rounds.h"

#include <signal.h>
#include <sys/mman.h>
#include <ucontext.h>

long t_retry_load(void *bad), t_retry_store(void *bad), t_retry_divide(void *zero), t_retry_call(void *bad),
    t_retry_jump(void *bad), t_retry_rip_relative(void), t_retry_copy(void *from, void *to), t_skip_illegal(void),
    t_resume_elsewhere(void *bad), t_answer(void);
extern char guarded[];

static long (*good)(void);
static char *pages;

static void on_fault(int sig, siginfo_t *info, void *context)
{
    greg_t *regs = ((ucontext_t *) context)->uc_mcontext.gregs;
    SAME(sig);
    SAME(info->si_code);
    SAME(info->si_addr);
    SAME(regs[REG_RIP]);
    SAME(regs[REG_RSP]);
    SAME(regs[REG_RAX]);
    SAME(regs[REG_RDI]);
    char *addr = info->si_addr;
    if (sig == SIGILL)
        regs[REG_RIP] += 2;
    else if (addr == (char *) 24)
        regs[REG_RIP] = regs[REG_RSI];
    else if (addr == guarded || addr == pages + 4096)
        mprotect(addr, 4096, PROT_READ | PROT_WRITE);
    else
        regs[REG_RDI] = (greg_t) &good;
    if (addr == (char *) 8)
        same_backtrace();
}

static void one_round(void)
{
    if (!pages)
        pages = mmap(0, 8192, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    struct sigaction action = {.sa_sigaction = on_fault, .sa_flags = SA_SIGINFO};
    sigaction(SIGSEGV, &action, 0);
    sigaction(SIGFPE, &action, 0);
    sigaction(SIGILL, &action, 0);
    mprotect(guarded, 4096, PROT_NONE);
    mprotect(pages + 4096, 4096, PROT_NONE);

    char copy[16];
    good = t_answer;
    SAME(t_retry_load((void *) 8));
    SAME(t_retry_divide(0));
    SAME(t_retry_call((void *) 16));
    SAME(t_retry_jump((void *) 16));
    SAME(t_retry_store((void *) 16));
    SAME(t_retry_rip_relative());
    SAME(t_retry_copy(pages + 4096, copy));
    SAME(t_skip_illegal());
    SAME(t_resume_elsewhere((void *) 24));
}
