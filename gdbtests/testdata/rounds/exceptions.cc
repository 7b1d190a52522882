// Exceptions that pass through probed calls, landing pads and destructors.
#include "rounds.h"

static long log_of_destructors;

struct Guard {
    long id;
    ~Guard() { log_of_destructors = log_of_destructors * 10 + id; }
};

extern "C" {

OPAQUE long t_throw(long a)
{
    Guard guard{1};
    if (a == 1)
        throw a;
    return a;
}

OPAQUE long t_pass_through(long (*f)(long), long a)
{
    Guard guard{2};
    return f(a) + 1;
}

OPAQUE long t_catch(long a)
{
    try {
        Guard guard{3};
        return t_pass_through(t_throw, a);
    } catch (const char *) {
        return -1;
    } catch (long thrown) {
        return thrown + 100;
    }
}
}

static void one_round()
{
    for (long a = 0; a < 2; a++) {
        log_of_destructors = 0;
        SAME(t_catch(a));
        SAME(log_of_destructors);
    }
}
