// Command goroutines checks its own results while its stacks grow and move, the collector
// scans them, signals preempt it and nil pointers panic.
package main

import (
	"fmt"
	"os"
	"runtime"
	"slices"
	"strconv"
	"sync"
)

type node struct {
	next  *node
	value int
}

//go:noinline
func counted(n int) int { return n*3 + 1 }

// descend keeps pointers into its own stack, which the runtime must adjust when the stack moves.
//
//go:noinline
func descend(depth int, parent *node) int {
	here := node{parent, counted(depth)}
	if depth > 0 {
		return descend(depth-1, &here) + 1
	}
	sum := 0
	for n := &here; n != nil; n = n.next {
		sum += n.value
	}
	return sum
}

//go:noinline
func build(n int) (list *node) {
	for i := range n {
		list = &node{list, i}
	}
	return list
}

// spin makes no call, so only a signal can preempt it.
//
//go:noinline
func spin(list *node) (sum int) {
	for range 20 {
		for n := list; n != nil; n = n.next {
			sum += n.value
		}
	}
	return sum
}

//go:noinline
func load(n *node) int { return n.value }

// backtraceOfPanic returns the stack of a nil dereference, up to its own frame.
//
//go:noinline
func backtraceOfPanic() (stack []uintptr) {
	defer func() {
		_ = recover()
		stack = make([]uintptr, 6)
		runtime.Callers(1, stack)
	}()
	load(nil)
	return nil
}

func check(ok bool, what string) {
	if !ok {
		fmt.Println("WRONG:", what)
		os.Exit(1)
	}
}

//go:noinline
func checkpoint() {}

func main() {
	rounds, _ := strconv.Atoi(os.Args[1])
	stack := backtraceOfPanic()
	checkpoint()
	for range rounds {
		var all sync.WaitGroup
		for range 4 {
			all.Go(func() {
				check(descend(99, nil) == 3*99*100/2+100+99, "sum on the stack")
				check(spin(build(100)) == 20*99*100/2, "sum on the heap")
				check(slices.Equal(backtraceOfPanic(), stack), "backtrace")
			})
		}
		runtime.GC()
		all.Wait()
	}
	checkpoint()
	fmt.Println("results are right")
}
