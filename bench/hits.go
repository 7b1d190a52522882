package main

import (
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"strings"

	"github.com/stretchr/testify/require"

	"github.com/tpserver/tpserver/internal/gdbtest"
)

func init() { register("hits", benchHits) }

// A workload is one way to trace hot.
type workload struct {
	name string
	// setup comes before the tracepoint, which has one action.
	setup, tracepoint, action string
	flags                     []string
	threads, calls            int
	// check is a script for after the run. It must print want.
	check, want string
	// framesPerCall is how many frames the run must have recorded for each call.
	framesPerCall int

	// gdbserverCalls are few enough to fit its buffer, or to end soon.
	gdbserverCalls int
	// uprobe does the same in bpftrace, with a line that starts with "hit" for each frame.
	uprobe string
}

const (
	sum         = "2*a+3*b"
	uprobeSum   = "2*(int64)(int32)arg0+3*(int64)(int32)arg1"
	uprobeCalls = 20_000
)

func sumWorkload(name, tracepoint, predicate string, calls, gdbserverCalls int, flags ...string) workload {
	return workload{
		name: name, tracepoint: tracepoint, action: "collect " + sum, flags: flags, threads: 1, calls: calls,
		check: "tfind 3\nprint " + sum, want: "= 17\n", framesPerCall: 1,
		gdbserverCalls: gdbserverCalls, uprobe: predicate + `/ { printf("hit %d\n", ` + uprobeSum + ") }",
	}
}

func memoryWorkload(name string, threads int) workload {
	return workload{
		name: name, tracepoint: "ftrace *hot", action: "collect word", threads: threads, calls: 2_000_000 / threads,
		check: "tfind 3\nprint word", want: "= 42\n", framesPerCall: 1,
		gdbserverCalls: 150_000 / threads, uprobe: `/ { printf("hit %d\n", *uaddr("word")) }`,
	}
}

func hitWorkloads() []workload {
	never := sumWorkload("false", "ftrace *hot if "+sum+"<0", "&& "+uprobeSum+" < 0", 20_000_000, 1_000_000)
	never.check, never.want, never.framesPerCall = "", "", 0
	positive := "&& " + uprobeSum + " > 0"
	return []workload{
		never,
		memoryWorkload("memory", 1),
		memoryWorkload("2-threads", 2),
		sumWorkload("expr", "ftrace *hot", "", 1_000_000, 20_000),
		sumWorkload("cond+expr", "ftrace *hot if "+sum+">0", positive, 1_000_000, 20_000),
		sumWorkload("trace", "trace *hot if "+sum+">0", positive, 1_000_000, 500),
		sumWorkload("trap", "trace *hot if "+sum+">0", positive, 10_000, 500, "--trap-only"),
	}
}

func benchHits(s *session) {
	workloads, costs := hitWorkloads(), samples{}
	for range s.runs {
		costs.add("untraced", callCost(s, gdbtest.Run(s, s.load(), "plain", "20000000")))
		costs.add("compiled-in", callCost(s, gdbtest.Run(s, s.load(), "logged", "2000000")))
		for _, w := range workloads {
			costs.add(w.name+tpserver, s.traced(tpserver, w))
			costs.add(w.name+bpftrace, s.uprobed(w))
			w.calls = w.gdbserverCalls
			costs.add(w.name+gdbserver, s.traced(gdbserver, w))
		}
	}

	t := s.table("Nanoseconds a call", tpserver, gdbserver, "bpftrace uprobe")
	c := chart{series: []string{tpserver, gdbserver, bpftrace}}
	for _, w := range workloads {
		cost := []float64{costs.median(w.name + tpserver), costs.median(w.name + gdbserver), costs.median(w.name + bpftrace)}
		t.row("`"+w.name+"`", cost[0], cost[1], cost[2])
		c.groups = append(c.groups, measured{w.name, cost})
	}
	t = s.table("Without a tracer", "Nanoseconds a call")
	for _, name := range []string{"untraced", "compiled-in"} {
		t.row(name, costs.median(name))
		c.marks = append(c.marks, measured{name, []float64{costs.median(name)}})
	}
	s.files["hit-cost.svg"] = c.svg("Nanoseconds a call, on a logarithmic scale")

	ratio := func(row, base string) float64 { return costs.median(row+tpserver) / costs.median(base) }
	s.atMost("`false` / untraced", ratio("false", "untraced"), 2.5)
	s.atMost("`memory` / compiled-in", ratio("memory", "compiled-in"), 1.5)
	for _, row := range []string{"expr", "cond+expr", "trace"} {
		s.atMost("`"+row+"` / compiled-in", ratio(row, "compiled-in"), 2.25)
	}
	s.atMost("`2-threads` / `memory`", ratio("2-threads", "memory"+tpserver), 1.3)
	s.atMost("`trap` / gdbserver's", ratio("trap", "trap"+gdbserver), 0.125)
}

// script runs load.c to its end under the workload's tracepoint.
func (w *workload) script() string {
	return fmt.Sprintf("tbreak ready\ncontinue\nset trace-buffer-size %d\n%s\n%s\nactions\n%s\nend\nbreak done\ntstart\ncontinue\ntstop",
		256<<20, w.setup, w.tracepoint, w.action)
}

// traced returns the nanoseconds a call, of a run that recorded what it should.
func (s *session) traced(server string, w workload) (cost float64) {
	s.isolated(func(t gdbtest.TB) {
		running := launch(t, server, w.flags, s.load(), "plain", fmt.Sprint(w.calls), fmt.Sprint(w.threads))
		out := running.Script(s.load(), w.script()+"\ntstatus\n"+w.check+"\ntfind none\nkill")
		require.Equal(t, w.framesPerCall*w.calls*w.threads, gdbtest.ParseStatus(t, out).Frames, "frames of %s under %s", w.name, server)
		require.Regexp(t, regexp.MustCompile(w.want), out, "%s under %s", w.name, server)
		cost = callCost(t, running.Output())
		running.Wait()
	})
	return cost
}

// uprobed is traced for bpftrace, which needs root. The probe is on a private copy of the program.
func (s *session) uprobed(w workload) (cost float64) {
	s.isolated(func(t gdbtest.TB) {
		probe := fmt.Sprintf("uprobe:%s:hot /pid == cpid %s", s.load(), w.uprobe)
		// The program writes to a file of its own, as bpftrace's lines would cut into its output.
		lines := gdbtest.TempDir(t) + "/lines"
		cmd := exec.Command(bpftrace, "-o", lines, "-e", probe, "-c", fmt.Sprintf("%s plain %d %d", s.load(), uprobeCalls, w.threads))
		cmd.Env = append(os.Environ(), "BPFTRACE_PERF_RB_PAGES=1024")
		p := gdbtest.StartCommand(t, cmd)
		require.Zero(t, p.Wait(), "the exit status of bpftrace, which needs root")
		printed, err := os.ReadFile(lines)
		require.NoError(t, err)
		require.Equal(t, w.framesPerCall*uprobeCalls*w.threads, strings.Count(string(printed), "hit "), "lines of %s", w.name)
		cost = callCost(t, p.Output())
	})
	return cost
}
