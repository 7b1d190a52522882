// Conformance runs GDB's own tests of tracing and of gdbserver against tpserver, and fails if
// a file passes fewer checks than baseline.tsv records. The tests come from Debian's gdb-source
// package. docs/conformance.md has the results.
package main

import (
	"errors"
	"fmt"
	"os"
	"path"
	"sync"
	"time"

	"github.com/spf13/pflag"
)

const usage = `Usage: go run ./conformance [OPTIONS] [gdb.trace/NAME.exp ...]

Run it in the top folder, after "make build". By default it runs every file of the baseline.

`

func main() {
	server := pflag.String("server", "./tpserver", "test this `PROGRAM`")
	out := pflag.String("out", "build/conformance", "keep the tests and their logs in `FOLDER`")
	jobs := pflag.Int("jobs", 4, "run `N` files at once; they mostly wait")
	tries := pflag.Int("tries", 5, "run a file that falls short up to `N` times, since some tests race with sleeps")
	update := pflag.Bool("update", false, "record higher counts in the baseline")
	pflag.Usage = func() { fmt.Fprint(os.Stderr, usage, pflag.CommandLine.FlagUsages()) }
	pflag.Parse()
	if err := run(*server, *out, pflag.Args(), max(*jobs, 1), max(*tries, 1), *update); err != nil {
		fmt.Fprintln(os.Stderr, "conformance:", err)
		os.Exit(1)
	}
}

func run(server, out string, files []string, jobs, tries int, update bool) error {
	base, err := readBaseline(baselinePath)
	if err != nil {
		return err
	}
	s, err := prepare(server, out)
	if err != nil {
		return err
	}
	if len(files) == 0 {
		files = base.files()
	}
	queue := make(chan string, len(files))
	for _, file := range files {
		queue <- file
	}
	close(queue)

	var mu sync.Mutex
	var workers sync.WaitGroup
	var failures []error
	passed := map[string]int{}
	for worker := range jobs {
		workers.Go(func() {
			for file := range queue {
				r, err := runFile(s, worker, file, base[file].tpserver, tries)
				mu.Lock()
				passed[file], failures = r.passes, append(failures, err)
				mu.Unlock()
			}
		})
	}
	workers.Wait()

	printTotals(base, passed)
	if update {
		failures = append(failures, base.raise(passed).write(baselinePath))
	}
	return errors.Join(failures...)
}

func runFile(s *suite, worker int, file string, want, tries int) (r result, err error) {
	for range tries {
		start := time.Now()
		if r, err = s.run(worker, file); err != nil {
			return r, err
		}
		fmt.Printf("%-50s %5d passed of %5d wanted, %3d failed, %4.0fs\n", file, r.passes, want, len(r.failures), time.Since(start).Seconds())
		if err = r.check(file, want); err == nil {
			return r, nil
		}
	}
	return r, fmt.Errorf("%w\n  see %s/gdb.log", err, s.folder(file))
}

func printTotals(base baseline, passed map[string]int) {
	for _, group := range []string{"gdb.trace", "gdb.server"} {
		var total counts
		for file, n := range passed {
			if path.Dir(file) == group {
				total.tpserver += n
				total.gdbserver += base[file].gdbserver
			}
		}
		fmt.Printf("%s: %d checks passed; gdbserver passes %d at best\n", group, total.tpserver, total.gdbserver)
	}
}
