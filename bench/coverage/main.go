// Command coverage measures how many instructions of real programs get a jump probe, and how many
// hits of a real workload still trap. It fails if a figure misses its target.
package main

import (
	"errors"
	"flag"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/stretchr/testify/require"

	"github.com/tpserver/tpserver/internal/gdbtest"
)

// strayTarget is the percentage of hits that branches into patches must stay under.
const strayTarget = 1

var (
	count   = flag.Int("sites", 5000, "the number of sites to sample in each program")
	seed    = flag.Uint64("seed", 1, "the seed of the sample")
	only    = flag.String("only", "", "measure only the rows whose name contains this")
	verbose = flag.Bool("v", false, "list the sites that trap or have strays")
)

type row struct {
	name, module string
	// target is the percentage of sites that must get a jump.
	target   float64
	workload func(t gdbtest.TB) gdbtest.Workload
}

var rows = []row{
	{"libc", "libc.so", 99, bash},
	{"bash", "bash", 99, bash},
	{"busybox (non-PIE C)", "busybox", 97, awk},
	{"gofmt (Go)", "gofmt", 97, gofmt},
}

func bash(gdbtest.TB) gdbtest.Workload { return gdbtest.BashWorkload(5000) }

func awk(gdbtest.TB) gdbtest.Workload {
	const script = `{ sum[tolower($1)] += $2; gsub(/[aeiou]/, "_"); printf "%-30s %g\n", $0, NR / 7 }
		END { for (word in sum) print word, sum[word] }`
	return gdbtest.Workload{Program: "busybox", Args: []string{"awk", script}, Input: gdbtest.Words(20000)}
}

func gofmt(t gdbtest.TB) gdbtest.Workload {
	sources := filepath.Join(strings.TrimSpace(gdbtest.Run(t, "go", "env", "GOROOT")), "src")
	input, err := os.ReadFile(filepath.Join(sources, "net", "http", "server.go"))
	require.NoError(t, err)
	return gdbtest.Workload{Program: gdbtest.CompileGo(t, filepath.Join(sources, "cmd", "gofmt")), Input: string(input)}
}

type result struct {
	sites, jumps int
	// reasons counts the sites that got no jump, by the server's explanation.
	reasons map[string]int
	// Of the batch's hits, strays trapped inside a patch, and traps were on probes that have no jump.
	hits, strays, traps int
}

// armEach arms one site at a time in a live process.
func (r *result) armEach(job *gdbtest.Job, sites []gdbtest.Site) {
	r.sites, r.reasons = len(sites), map[string]int{}
	for i, addr := range job.Locate(sites) {
		job.StartRun([]uint64{addr})
		probe := job.Probes()[0]
		job.OK("QTStop")
		if probe.Kind == "jump" {
			r.jumps++
			continue
		}
		r.reasons[probe.Detail]++
		if *verbose {
			fmt.Fprintf(os.Stderr, "%s %v: %s\n", sites[i].Module, sites[i].Instruction, probe.Detail)
		}
	}
}

// runBatch runs the workload with all the sites armed, and returns its output.
func (r *result) runBatch(job *gdbtest.Job, sites []gdbtest.Site) string {
	job.Circular(1 << 20)
	job.StartRun(job.Locate(sites))
	probes, output := job.Finish()
	for _, probe := range probes {
		r.hits += probe.Hits
		r.strays += probe.Strays
		if probe.Kind != "jump" {
			r.traps += probe.Hits
		}
		if *verbose && probe.Strays > 0 {
			site := sites[probe.Num-1]
			fmt.Fprintf(os.Stderr, "%s %v: %d strays, %s\n", site.Module, site.Instruction, probe.Strays, probe.Detail)
		}
	}
	return output
}

func measure(t gdbtest.TB, row row) (r result) {
	workload := row.workload(t)
	job := workload.Launch(t)
	var sites []gdbtest.Site
	for _, in := range gdbtest.Disassemble(t, job.Module(row.module).Path) {
		if !in.IsPadding() {
			sites = append(sites, gdbtest.Site{Module: row.module, Instruction: in})
		}
	}
	sites = gdbtest.Sample(sites, *count, *seed)
	job.Circular(1 << 16)
	r.armEach(job, sites)
	require.True(t, r.runBatch(job, sites) == workload.Output(t), "the probes changed the output")
	require.Positive(t, r.hits, "the workload ran none of the sites; sample more")
	return r
}

func percent(part, whole int) float64 { return 100 * float64(part) / float64(whole) }

func run() error {
	defer gdbtest.RemoveBuilds()
	var failures []error
	reasons := map[string]int{}
	fmt.Printf("%-20s %6s %8s %7s %10s %8s %8s\n", "Program", "Sites", "Jumps", "Target", "Hits", "Strays", "On int3")
	for _, row := range rows {
		if !strings.Contains(row.name, *only) {
			continue
		}
		var r result
		if err := gdbtest.Do(func(t gdbtest.TB) { r = measure(t, row) }); err != nil {
			failures = append(failures, fmt.Errorf("%s: %w", row.name, err))
			continue
		}
		jumps, strays := percent(r.jumps, r.sites), percent(r.strays, r.hits)
		fmt.Printf("%-20s %6d %7.2f%% %6.0f%% %10d %7.3f%% %7.3f%%\n",
			row.name, r.sites, jumps, row.target, r.hits, strays, percent(r.traps, r.hits))
		if jumps < row.target {
			failures = append(failures, fmt.Errorf("%s: fewer than %.0f%% of the sites get a jump", row.name, row.target))
		}
		if strays >= strayTarget {
			failures = append(failures, fmt.Errorf("%s: %d%% or more of the hits are strays", row.name, strayTarget))
		}
		for reason, n := range r.reasons {
			reasons[reason] += n
		}
	}
	fmt.Println("\nSites without a jump:")
	for _, reason := range slices.Sorted(maps.Keys(reasons)) {
		fmt.Printf("%6d  %s\n", reasons[reason], reason)
	}
	return errors.Join(failures...)
}

func main() {
	flag.Parse()
	if err := run(); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}
