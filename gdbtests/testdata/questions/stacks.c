// Calls innermost from the main thread, and from a thread whose stack ends at unreadable memory.
#include <pthread.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <ucontext.h>

#define CALLED __attribute__((noipa))

CALLED long innermost(long n) { return n + 1; }

CALLED long roomy(long n) {
  volatile char room[3000];
  room[0] = room[sizeof room - 1] = 0;
  return innermost(n) + room[0];
}

CALLED long outer(long n) {
  volatile long kept = 7 * n;
  return roomy(n) + kept;
}

CALLED void done(void) { __asm__ volatile(""); }

static void *in_thread(void *unused) { return (void *)(outer(2) + 1); }
static void at_the_edge(void) { if (outer(3) != 25) abort(); }

int main(void) {
  if (outer(1) != 9) abort();

  pthread_t thread;
  pthread_create(&thread, NULL, in_thread, NULL);
  pthread_join(thread, NULL);

  enum { SIZE = 1 << 16, PAGE = 4096 };
  static ucontext_t here, there;
  char *stack = mmap(NULL, SIZE + PAGE, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  mprotect(stack + SIZE, PAGE, PROT_NONE);
  getcontext(&there);
  there.uc_stack = (stack_t){.ss_sp = stack, .ss_size = SIZE};
  there.uc_link = &here;
  makecontext(&there, at_the_edge, 0);
  swapcontext(&here, &there);
  done();
}
