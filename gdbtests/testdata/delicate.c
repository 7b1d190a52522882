// Programs that a careless tracer would break. The argument names one, which checks its own results.
#define _GNU_SOURCE
#include <assert.h>
#include <linux/userfaultfd.h>
#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <sys/epoll.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/rseq.h>
#include <sys/syscall.h>
#include <unistd.h>

#define CALLED __attribute__((noipa))
enum { page_size = 4096 };

volatile int stop;
char *page;

CALLED long work(long n) { return n * 0x1234567891 + 7; }
CALLED void done(void) {}

static pthread_t start(void *(*f)(void *)) {
  pthread_t thread;
  assert(pthread_create(&thread, NULL, f, NULL) == 0);
  return thread;
}

static void *work_blocked(void *arg) {
  sigset_t all;
  sigfillset(&all);
  pthread_sigmask(SIG_BLOCK, &all, NULL);
  while (!stop) work(0x7000);
  return arg;
}

static void unprotect(int sig) { mprotect(page, page_size, PROT_READ | PROT_WRITE); }

// One thread relies on its SIGSEGV handler, which each fault of the other would reset.
static void barrier(void) {
  signal(SIGSEGV, unprotect);
  pthread_t other = start(work_blocked);
  for (int i = 0; i < 1500; i++) {
    mprotect(page, page_size, PROT_NONE);
    *(volatile char *)page = 1;
  }
  stop = 1;
  pthread_join(other, NULL);
}

static void *work_checked(void *arg) {
  for (long i = 0; i < 1000; i++) assert(work(i) == i * 0x1234567891 + 7);
  return arg;
}

static void ignoring(void) {
  signal(SIGTRAP, SIG_IGN);
  pthread_t threads[4];
  for (int i = 0; i < 4; i++) threads[i] = start(work_checked);
  for (int i = 0; i < 4; i++) pthread_join(threads[i], NULL);
  raise(SIGTRAP);
  assert(signal(SIGTRAP, SIG_IGN) == SIG_IGN);
}

long counter, increments;

// Slowly adds 1 to counter in a restartable sequence, and returns 0 if that was aborted.
CALLED static int increment(void) {
  struct rseq *area = (void *)((char *)__builtin_thread_pointer() + __rseq_offset);
  asm goto(".pushsection __rseq_cs, \"aw\"; .balign 32; 3: .quad 0, 1f, 2f - 1f, 4f; .popsection\n"
           "lea 3b(%%rip), %%rax; mov %%rax, 8(%0)\n"
           "1: mov counter(%%rip), %%rax; .rept 50; imul $1, %%rax; .endr; inc %%rax; mov %%rax, counter(%%rip)\n"
           "2: .pushsection .text.abort, \"ax\"; .long %c1; 4: jmp %l[aborted]; .popsection"
           :: "r"(area), "i"(RSEQ_SIG) : "rax", "cc", "memory" : aborted);
  return 1;
aborted:
  return 0;
}

static void *count(void *arg) {
  long n = 0;
  while (!stop) n += increment();
  __atomic_add_fetch(&increments, n, __ATOMIC_RELAXED);
  return arg;
}

static void set_stop(int sig) { stop = 1; }

// Counts in two threads on one processor until SIGUSR1.
static void sequences(void) {
  cpu_set_t one;
  CPU_ZERO(&one);
  CPU_SET(sched_getcpu(), &one);
  assert(__rseq_size > 0 && sched_setaffinity(0, sizeof one, &one) == 0);
  signal(SIGUSR1, set_stop);
  pthread_t other = start(count);
  puts("counting");
  count(NULL);
  pthread_join(other, NULL);
  assert(counter == increments);
}

int faults;

static void *supply(void *arg) {
  struct uffd_msg message;
  assert(read(faults, &message, sizeof message) == sizeof message);
  printf("supplying in %d\n", gettid());
  work((long)page);
  assert(ioctl(faults, UFFDIO_ZEROPAGE, &(struct uffdio_zeropage){{(long)page, page_size}}) == 0);
  return arg;
}

// The thread that would supply a page passes its address to work.
static void paging(void) {
  faults = syscall(SYS_userfaultfd, UFFD_USER_MODE_ONLY);
  assert(ioctl(faults, UFFDIO_API, &(struct uffdio_api){UFFD_API}) == 0);
  assert(ioctl(faults, UFFDIO_REGISTER, &(struct uffdio_register){{(long)page, page_size}, UFFDIO_REGISTER_MODE_MISSING}) == 0);
  pthread_t other = start(supply);
  assert(*(volatile char *)page == 0);
  pthread_join(other, NULL);
}

static void *pester(void *arg) {
  while (!stop) {
    syscall(SYS_tgkill, getpid(), getpid(), SIGWINCH);
    usleep(1000);
  }
  return arg;
}

// Waits time out although ignored signals never stop coming.
static void waiting(void) {
  pthread_t other = start(pester);
  struct epoll_event event;
  sigset_t none;
  sigemptyset(&none);
  for (int i = 0; i < 3; i++) {
    struct timespec before, after;
    clock_gettime(CLOCK_MONOTONIC, &before);
    assert(epoll_wait(epoll_create1(0), &event, 1, 100) == 0);
    clock_gettime(CLOCK_MONOTONIC, &after);
    assert((after.tv_sec - before.tv_sec) * 1000000000 + after.tv_nsec - before.tv_nsec >= 100000000);
  }
  assert(sigtimedwait(&none, NULL, &(struct timespec){0, 100000000}) == -1);
  stop = 1;
  pthread_join(other, NULL);
}

int main(int argc, char **argv) {
  setbuf(stdout, NULL);
  page = mmap(NULL, page_size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  if (!strcmp(argv[1], "barrier")) barrier();
  if (!strcmp(argv[1], "ignoring")) ignoring();
  if (!strcmp(argv[1], "sequences")) sequences();
  if (!strcmp(argv[1], "paging")) paging();
  if (!strcmp(argv[1], "waiting")) waiting();
  work(1);
  done();
}
