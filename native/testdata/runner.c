/* Runs generated code in a given state, and does the server's part when it faults.
   runner ADDRESS SIZE [ADDRESS SIZE]... maps the files from descriptor 3 on at those places.
   The first holds struct control. Each byte on standard input asks for a run, and is echoed. */
#define _GNU_SOURCE
#include <asm/prctl.h>
#include <signal.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <ucontext.h>
#include <unistd.h>

struct state {
  _Alignas(64) unsigned char xsave[4096];
  uint64_t general[16], flags, padding[7]; /* in GDB's order */
};

/* Mirrors the type of that name in runner_test.go. */
struct control {
  struct state before, after;
  uint64_t fs_base, gs_base, xsave_mask, repeat, entry, size, fault_count;
  uint64_t cpu, signals, trapped_at; /* results */
  uint32_t faults[2048][2];
  unsigned char code[1 << 17];
};

static struct control *control;
struct state before, after;
uint64_t entry, own_sp;
void enter(void), leave(void);

#define EACH(step)                                                                               \
  step(rax, 0) step(rbx, 1) step(rcx, 2) step(rdx, 3) step(rsi, 4) step(rdi, 5) step(rbp, 6)    \
  step(rsp, 7) step(r8, 8) step(r9, 9) step(r10, 10) step(r11, 11) step(r12, 12) step(r13, 13)  \
  step(r14, 14) step(r15, 15)
#define LOAD(r, n) "mov before+4096+8*" #n "(%rip), %" #r "\n"
#define STORE(r, n) "mov %" #r ", after+4096+8*" #n "(%rip)\n"

__asm__(".text\n"
        "enter: push %rbx; push %rbp; push %r12; push %r13; push %r14; push %r15\n"
        "mov %rsp, own_sp(%rip); pushq before+4096+128(%rip); popf\n"
        EACH(LOAD)
        "jmp *entry(%rip)\n"
        "leave:\n"
        EACH(STORE)
        "mov own_sp(%rip), %rsp; pushf; popq after+4096+128(%rip); cld\n"
        "pop %r15; pop %r14; pop %r13; pop %r12; pop %rbp; pop %rbx; ret\n");

static void on_signal(int number, siginfo_t *info, void *context) {
  greg_t *pc = &((ucontext_t *)context)->uc_mcontext.gregs[REG_RIP];
  uint64_t at = *pc - (uint64_t)control->code;
  if (number == SIGTRAP) {
    control->trapped_at = at - 1;
    *pc = (greg_t)leave;
    return;
  }
  control->signals++;
  for (uint64_t i = 0; i < control->fault_count; i++)
    if (control->faults[i][0] == at) {
      *pc = (greg_t)(control->code + control->faults[i][1]);
      return;
    }
  _exit(3);
}

static void run(void) {
  static const unsigned char jump_to_next_word[] = {0xff, 0x25, 0, 0, 0, 0};
  void (*end)(void) = leave;
  memcpy(control->code + control->size, jump_to_next_word, 6);
  memcpy(control->code + control->size + 6, &end, 8);
  entry = (uint64_t)control->code + control->entry;
  before = control->before;
  memset(&after, 0, sizeof after);
  control->signals = 0;
  control->trapped_at = -1;
  syscall(SYS_arch_prctl, ARCH_SET_FS, control->fs_base);
  syscall(SYS_arch_prctl, ARCH_SET_GS, control->gs_base);
  __asm__ volatile("xrstor64 %0" : : "m"(before), "a"(control->xsave_mask), "d"(0));
  for (uint64_t i = 0; i < control->repeat; i++) {
    enter();
    before.general[5]++; /* rdi tells the hits apart */
  }
  __asm__ volatile("xsave64 %0" : "+m"(after) : "a"(control->xsave_mask), "d"(0));
  syscall(SYS_getcpu, &control->cpu, 0, 0);
  control->after = after;
}

int main(int argc, char **argv) {
  for (int i = 1; i + 1 < argc; i += 2) {
    void *at = (void *)strtoull(argv[i], 0, 0);
    int protection = PROT_READ | PROT_WRITE | (i == 1 ? PROT_EXEC : 0);
    if (mmap(at, strtoull(argv[i + 1], 0, 0), protection, MAP_SHARED | MAP_FIXED_NOREPLACE, 3 + i / 2, 0) != at) return 2;
    if (i == 1) control = at;
  }
  static char stack[1 << 16];
  sigaltstack(&(stack_t){.ss_sp = stack, .ss_size = sizeof stack}, 0);
  struct sigaction action = {.sa_sigaction = on_signal, .sa_flags = SA_SIGINFO | SA_ONSTACK};
  sigaction(SIGSEGV, &action, 0);
  sigaction(SIGBUS, &action, 0);
  sigaction(SIGTRAP, &action, 0);

  /* From the first run on, libc has no thread-local storage. */
  for (char c; syscall(SYS_read, 0, &c, 1) == 1; syscall(SYS_write, 1, &c, 1)) run();
  _exit(0);
}
