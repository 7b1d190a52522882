/* Threads, processes, programs and libraries that come and go. */
#include <dlfcn.h>
#include <sys/wait.h>

static void *obey(void *unused);

static void *call_ten_times(void *unused)
{
    call_counted(10);
    return 0;
}

/* Starts ARG batches of 4 threads, each of which calls counted 10 times and exits. */
COMMAND(batches)
{
    for (int batch = atoi(arg); batch > 0; batch--) {
        pthread_t threads[4];
        for (int i = 0; i < 4; i++)
            threads[i] = spawn(call_ten_times, 0);
        for (int i = 0; i < 4; i++)
            pthread_join(threads[i], 0);
    }
}

static void *take_over(void *leader)
{
    pthread_join((pthread_t) leader, 0);
    dprintf(1, "thread %ld\ndid leave\n", syscall(SYS_gettid));
    return obey(0);
}

/* Ends the main thread. Another one obeys from then on. */
COMMAND(leave)
{
    spawn(take_over, (long) pthread_self());
    pthread_exit(0);
}

COMMAND(exec) { CHECK(execl(arg, arg, (char *) 0) == 0); }

static void expect_success(pid_t child)
{
    int status;
    CHECK(waitpid(child, &status, 0) == child && status == 0);
}

COMMAND(fork)
{
    pid_t child = fork();
    if (child == 0) {
        call_counted(10);
        _exit(0);
    }
    expect_success(child);
}

COMMAND(system) { CHECK(system("exit 0") == 0); }

static void *library;

COMMAND(dlopen) { CHECK(library = dlopen(arg, RTLD_NOW)); }
COMMAND(dlclose) { CHECK(dlclose(library) == 0); }

/* The library's "plugin" multiplies by its "factor". */
COMMAND(dlcall)
{
    long (*plugin)(long) = dlsym(library, "plugin"), *factor = dlsym(library, "factor");
    for (long i = 0; i < atol(arg); i++)
        CHECK(plugin(i) == i * *factor);
}
