/* Makes the kernel do things that nothing else in a guest does: kernel_load MODE N [THREADS].
   Each thread prints "thread PID TID", and then does this for i from 0 to N-1, on CPU t % 2:
   read    reads 1000000 + i bytes at offset i of a file that has 100
   call    makes the system call 4242, which does not exist, with the arguments i, t and "text"
   loop    sends the ioctl 0x4c99 with the argument i to the loop module
   rename  names itself "load<i>"
   alloc   makes the kernel allocate 207 bytes
   With a negative count of THREADS, they run one after another. */
#define _GNU_SOURCE
#include <assert.h>
#include <fcntl.h>
#include <pthread.h>
#include <sched.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <unistd.h>

static const char *mode;
static long count;
static pthread_barrier_t start_line;
static char buffer[2000000];

static int is(const char *name) { return !strcmp(mode, name); }

static void *work(void *number) {
  long t = (long)number;
  cpu_set_t cpus;
  CPU_ZERO(&cpus);
  CPU_SET(t % 2, &cpus);
  assert(sched_setaffinity(0, sizeof cpus, &cpus) == 0);
  printf("thread %d %d\n", getpid(), gettid());
  int fd = is("loop") ? open("/dev/loop-control", O_RDWR) : memfd_create("data", 0);
  assert(fd >= 0 && (is("loop") || ftruncate(fd, 100) == 0));
  char text[201] = "text";
  pthread_barrier_wait(&start_line);
  for (long i = 0; i < count; i++) {
    if (is("call")) {
      syscall(4242, i, t, text);
    } else if (is("read")) {
      lseek(fd, i, SEEK_SET);
      assert(read(fd, buffer, 1000000 + i) >= 0);
    } else if (is("loop")) {
      ioctl(fd, 0x4c99, i);
    } else if (is("rename")) {
      sprintf(text, "load%ld", i);
      prctl(PR_SET_NAME, text);
    } else {
      assert(is("alloc"));
      close(memfd_create(memset(text, 'x', 200), 0)); /* after "memfd:" */
    }
  }
  return 0;
}

int main(int argc, char **argv) {
  assert(argc > 2);
  mode = argv[1];
  count = atol(argv[2]);
  int threads = argc > 3 ? atoi(argv[3]) : 1;
  pthread_t id[abs(threads)];
  pthread_barrier_init(&start_line, 0, threads > 0 ? threads : 1);
  for (long t = 0; t < abs(threads); t++) {
    assert(pthread_create(&id[t], 0, work, (void *)t) == 0);
    if (threads < 0) pthread_join(id[t], 0);
  }
  for (int t = 0; t < threads; t++) pthread_join(id[t], 0);
}
