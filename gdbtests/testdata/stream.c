// For each number on standard input, two threads call work that often. Each thread has a CPU
// of its own if there are two, and each round ends with a line that has the clock.
#define _GNU_SOURCE
#include <pthread.h>
#include <sched.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>
#include <unistd.h>

struct call {
	long n;
	unsigned long hash;
	int tid, cpu;
};

static pthread_barrier_t barrier;
static long calls;
const char greeting[] = "hello";

__attribute__((noipa)) long inner(long n)
{
	return -n;
}

__attribute__((noipa)) int work(struct call *call)
{
	return inner(call->n) - 1;
}

__attribute__((noipa)) void done(void)
{
}

static int pin(long thread)
{
	cpu_set_t set;
	int cpu = 0;
	sched_getaffinity(0, sizeof set, &set);
	for (int i = 0; i < CPU_SETSIZE && thread >= 0; i++)
		if (CPU_ISSET(i, &set))
			cpu = i, thread--;
	CPU_ZERO(&set);
	CPU_SET(cpu, &set);
	sched_setaffinity(0, sizeof set, &set);
	return cpu;
}

static void *run(void *thread)
{
	struct call call = {.tid = gettid(), .cpu = pin((long)thread)};
	for (;;) {
		pthread_barrier_wait(&barrier);
		for (long end = call.n + calls; call.n < end; call.n++) {
			call.hash = call.n * 0x9e3779b97f4a7c15;
			if (work(&call) != -call.n - 1)
				abort();
		}
		pthread_barrier_wait(&barrier);
	}
}

static void report(void)
{
	struct timespec now;
	clock_gettime(CLOCK_MONOTONIC, &now);
	printf("clock %ld\n", now.tv_sec * 1000000000 + now.tv_nsec);
	fflush(stdout);
}

int main(void)
{
	pthread_t thread;
	pthread_barrier_init(&barrier, NULL, 3);
	for (long i = 0; i < 2; i++)
		pthread_create(&thread, NULL, run, (void *)i);
	for (report(); scanf("%ld", &calls) == 1 && calls > 0; report()) {
		pthread_barrier_wait(&barrier);
		pthread_barrier_wait(&barrier);
	}
	done();
	return 0;
}
