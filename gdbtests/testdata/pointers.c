/* Calls visit with good and bad pointers and divisors. A fault that reached it would kill it. */
#define _GNU_SOURCE
#include <limits.h>
#include <stdio.h>
#include <sys/mman.h>

long good = 42, visits;

__attribute__((noipa)) void visit(long *p, long n, long d) { visits++; }
__attribute__((noipa)) void done(void) { __asm__ volatile(""); }

int main(void)
{
    char *pages = mmap(0, 8192, PROT_READ, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    mprotect(pages + 4096, 4096, PROT_NONE);
    long *past_end_of_file = mmap(0, 4096, PROT_READ, MAP_SHARED, memfd_create("empty", 0), 0);

    visit(&good, 12, 4);
    visit(0, 12, 4);
    visit((long *) 0xdead0000, 12, 4);
    visit((long *) 0x8000000000000000, 12, 4); /* not canonical */
    visit((long *) 0xffffffff81000000, 12, 4); /* the kernel's */
    visit(past_end_of_file, 12, 4);            /* SIGBUS */
    visit((long *) (pages + 4092), 12, 4);     /* half readable */
    visit(&good, 12, 0);
    visit(&good, LONG_MIN, -1);                /* overflows idiv */
    done();
    printf("%ld visits\n", visits);
    return 0;
}
