// Command bench measures tpserver beside gdbserver and bpftrace, and checks each figure against
// its target. Targets are ratios within one run, on a machine that is otherwise idle.
//
//	go run ./bench [-runs N] [-update] [NAME...]
//
// Each file here registers one benchmark. Its report is Markdown, which -update puts in
// docs/performance.md between the comments "bench NAME" and "end".
package main

import (
	"flag"
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"

	"github.com/tpserver/tpserver/internal/gdbtest"
)

var benchmarks = map[string]func(*session){}

// register is for init functions.
func register(name string, run func(*session)) { benchmarks[name] = run }

func main() {
	runs := flag.Int("runs", 5, "how many measurements each median is taken of")
	update := flag.Bool("update", false, "write the results to docs/performance.md")
	flag.Parse()
	all, names := slices.Sorted(maps.Keys(benchmarks)), flag.Args()
	if len(names) == 0 {
		names = all
	}
	if *runs < 1 || slices.ContainsFunc(names, func(name string) bool { return benchmarks[name] == nil }) {
		fmt.Fprintf(os.Stderr, "usage: bench [-runs N] [-update] [%s]...\n", strings.Join(all, "|"))
		os.Exit(2)
	}

	var problems []string
	for _, name := range names {
		fmt.Printf("## %s\n\n", name)
		err := gdbtest.Do(func(t gdbtest.TB) {
			s := &session{TB: t, runs: *runs, files: map[string]string{}}
			benchmarks[name](s)
			fmt.Println(s.report())
			if problems = append(problems, s.missed...); *update {
				s.publish(name)
			}
		})
		if err != nil {
			fmt.Printf("%v\n\n", err)
			problems = append(problems, name+" could not be measured")
		}
	}
	gdbtest.RemoveBuilds()
	if len(problems) > 0 {
		fmt.Println(strings.Join(problems, "\n"))
		os.Exit(1)
	}
	fmt.Println("Every target is met.")
}
