// The program that docs/recipes.md is about. Two threads take turns to serve 50 requests each.
// Usage: server [EARLIER], with the number of uneventful requests to serve before those.
#include <pthread.h>
#include <stdlib.h>
#include <time.h>

#define CALLED __attribute__((noipa))

volatile int mode = 1;
static pthread_mutex_t turn = PTHREAD_MUTEX_INITIALIZER;
static int next_id;

CALLED int lookup(int key) { return key * 2; }
CALLED void report_error(int code) { __asm__ volatile(""); }
CALLED void reload(int id) { mode = id; }
CALLED void keep(void *block) { free(block); }
CALLED int parse(int id) { keep(malloc(100)); return id; }
CALLED int render(int id) { keep(malloc(4000 + id % 100)); return id; }

CALLED int handle(int id) {
  if (id >= 0 && id % 10 == 0) nanosleep(&(struct timespec){.tv_nsec = 2200000}, NULL);
  if (id == 60) report_error(7);
  if (id == 25 || id == 75) reload(id);
  return lookup(parse(id)) + render(id);
}

CALLED void done(void) { __asm__ volatile(""); }

static void *serve(void *unused) {
  for (int n = 0; n < 50; n++) {
    lookup(-1);
    pthread_mutex_lock(&turn);
    handle(next_id++);
    pthread_mutex_unlock(&turn);
  }
  return NULL;
}

int main(int argc, char **argv) {
  for (int id = argc > 1 ? -atoi(argv[1]) : 0; id < 0; id++) handle(id);
  pthread_t other;
  pthread_create(&other, NULL, serve, NULL);
  serve(NULL);
  pthread_join(other, NULL);
  done();
}
