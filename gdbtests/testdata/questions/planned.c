// A program for plans, or with -DLIBRARY its library. -DBUILD=N makes another build of either.
// It takes commands from its arguments, and then, if the last was "-", from standard input.
//
//   work N     calls work for each number below N, and prints their sum
//   load PATH  opens a library, calls its plug three times, and closes it
//   shift      takes the addresses at which the library last was
//   linked     calls plug in the library that it was linked with
//   exit N, abort, stubborn (ignores SIGTERM), pause
#define _GNU_SOURCE
#include <dlfcn.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#ifndef BUILD
#define BUILD 1
#endif

#ifdef LIBRARY
long plugged = 100 * BUILD;

__attribute__((noipa)) long plug(long n) { return plugged += n; }
#else
long total, limit = 2 * BUILD, *heap;
static void *last_base;
long plug(long n) __attribute__((weak));

__attribute__((noipa)) long work(long n) { return total += n; }
__attribute__((noipa)) void done(void) { __asm__ volatile(""); }

static void load(const char *path) {
  void *library = dlopen(path, RTLD_NOW);
  if (!library) abort();
  long (*function)(long) = dlsym(library, "plug");
  Dl_info info;
  dladdr(function, &info);
  last_base = info.dli_fbase;
  done();
  for (long n = 1; n <= 3; n++) function(n);
  dlclose(library);
}

static void obey(char *command) {
  char *arg = strchrnul(command, ' ') + 1;
  if (!strncmp(command, "work ", 5)) {
    for (long n = 0; n < atol(arg); n++) work(n);
    printf("total %ld\n", total);
  } else if (!strncmp(command, "load ", 5)) {
    load(arg);
  } else if (!strncmp(command, "exit ", 5)) {
    exit(atoi(arg));
  } else if (!strcmp(command, "linked")) {
    plug(7);
  } else if (!strcmp(command, "shift")) {
    mmap(last_base, 4096, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED_NOREPLACE, -1, 0);
  } else if (!strcmp(command, "stubborn")) {
    signal(SIGTERM, SIG_IGN);
  } else if (!strcmp(command, "pause")) {
    for (;;) pause();
  } else {
    abort();
  }
}

int main(int argc, char **argv) {
  setlinebuf(stdout);
  heap = calloc(1, sizeof *heap);
  puts("started");
  for (int i = 1; i < argc; i++) {
    char line[4096];
    if (strcmp(argv[i], "-")) obey(argv[i]);
    else while (scanf(" %4095[^\n]", line) == 1) obey(line);
  }
  done();
}
#endif
