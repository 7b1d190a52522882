// A program for the debugger's features. It calls work ten times, and its argument says what follows.
#define _GNU_SOURCE
#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

long total;
__thread long own = 5;
const char greeting[] = "hello";
volatile sig_atomic_t caught;

__attribute__((noinline)) void work(long n) { total += n; }
__attribute__((noinline)) void done(void) { __asm__ volatile(""); }
long twice(long n) { return 2 * n; }

static void note(int sig) { caught = sig; }

static void *thread(void *arg) {
  own = 6;
  done();
  return arg;
}

static int sharer(void *arg) { return arg != NULL; }

int main(int argc, char **argv) {
  const char *mode = argc > 1 ? argv[1] : "";
  for (long n = 0; n < 10; n++)
    work(n);

  if (!strcmp(mode, "crash"))
    *(volatile int *)0 = 0;
  if (!strcmp(mode, "exec"))
    execl("/proc/self/exe", argv[0], "", NULL);
  if (!strcmp(mode, "signal")) {
    signal(SIGUSR1, note);
    raise(SIGUSR1);
  }
  if (!strcmp(mode, "thread")) {
    pthread_t id;
    pthread_create(&id, NULL, thread, NULL);
    pthread_join(id, NULL);
  }
  if (!strcmp(mode, "fork") || !strcmp(mode, "vfork")) {
    int status;
    if ((mode[0] == 'v' ? vfork() : fork()) == 0) {
      work(100);
      _exit(7);
    }
    wait(&status);
    printf("child status %#x\n", status);
    work(10);
  }
  if (!strcmp(mode, "clone")) { // a process that shares this one's memory
    static char stack[1 << 16];
    waitpid(clone(sharer, stack + sizeof stack, CLONE_VM, NULL), NULL, __WALL);
  }
  if (!strcmp(mode, "describe")) {
    char dir[4096];
    printf("in %s with %s:", getcwd(dir, sizeof dir), getenv("MOOD"));
    for (int i = 2; i < argc; i++)
      printf(" [%s]", argv[i]);
    puts("");
  }
  if (!strcmp(mode, "lines"))
    for (char line[64]; fgets(line, sizeof line, stdin); fflush(stdout)) {
      work(atol(line));
      printf("worked %s", line);
    }
  fflush(stdout);
  done();
  printf("total %ld\n", total);
  return 0;
}
