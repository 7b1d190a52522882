/* Prices ten million orders. Three of them come out negative: orders.gdb finds out why. */
#include <stdio.h>

struct order {
    long id;
    int quantity;
    int unit_price;
};

long revenue;

__attribute__((noipa)) void book(const struct order *order, int discount)
{
    revenue += order->quantity * order->unit_price - discount;
}

__attribute__((noipa)) void report(void)
{
    printf("revenue: %ld\n", revenue);
}

int main(void)
{
    for (long id = 1; id <= 10000000; id++) {
        struct order order = {id, 1 + id % 7, 100 + id % 50};
        book(&order, id % 3000017 == 0 ? 5000 : 10);
    }
    report();
    return 0;
}
