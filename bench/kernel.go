package main

import (
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"syscall"

	"github.com/stretchr/testify/require"

	"github.com/tpserver/tpserver/internal/gdbtest"
)

func init() { register("kernel", benchKernel) }

// A measurement is the median of that many batches of calls. bpftrace's buffer holds them all.
const batches, batchCalls = 9, 20_000

// A kernelCase is one of the three of Fahem's thesis, on the event raw_syscalls/sys_enter.
// ID stands for the event's argument, which is the number of the system call.
type kernelCase struct {
	name, condition string
	records         bool
	// limit is the target for the added cost, as a share of bpftrace's.
	limit float64
}

const kernelSum = "2*ID+3*ID"

var kernelCases = []kernelCase{
	{"false", " && " + kernelSum + " < 0", false, 1.1},
	{"expr", "", true, 0.7},
	{"cond+expr", " && " + kernelSum + " > 0", true, 0.7},
}

// caller is a running testdata/syscalls.c, which is all that the tracers record.
type caller struct{ *gdbtest.Process }

func (c caller) cost(t gdbtest.TB) float64 {
	costs := samples{}
	for range batches {
		c.Send(fmt.Sprint(batchCalls))
		costs.add("", callCost(t, c.Expect(`[\d.]+ ns a call`)[0]))
	}
	return costs.median("")
}

// checkCount allows for the two calls that read each batch's size and print its time.
func (k *kernelCase) checkCount(t gdbtest.TB, tracer string, recorded int) {
	want, slack := 0, 0
	if k.records {
		want, slack = batches*batchCalls, 3*batches
	}
	require.True(t, want <= recorded && recorded <= want+slack, "%s recorded %d hits of %s", tracer, recorded, k.name)
}

func benchKernel(s *session) {
	load, costs := caller{gdbtest.Start(s, gdbtest.Compile(s, s.source("syscalls.c")))}, samples{}
	for range s.runs {
		for _, k := range kernelCases {
			untraced := load.cost(s)
			costs.add("untraced", untraced)
			s.isolated(func(t gdbtest.TB) { costs.add(k.name+tpserver, k.underServer(t, load)-untraced) })
			s.isolated(func(t gdbtest.TB) { costs.add(k.name+bpftrace, k.underBpftrace(t, load)-untraced) })
		}
	}
	t := s.table(fmt.Sprintf("Nanoseconds added to a call of %s", figure(costs.median("untraced"))), tpserver, bpftrace)
	for _, k := range kernelCases {
		ours, theirs := costs.median(k.name+tpserver), costs.median(k.name+bpftrace)
		require.Positive(s, min(ours, theirs), "noise exceeds the cost of a hit; use an idle machine")
		t.row("`"+k.name+"`", ours, theirs)
		s.atMost("kernel `"+k.name+"` / bpftrace's", ours/theirs, k.limit)
	}
}

// underServer needs no vmlinux, as it takes the marker's address from the server and the argument by number.
func (k *kernelCase) underServer(t gdbtest.TB, load caller) float64 {
	g := gdbtest.Serve(t, "--kernel", gdbtest.AnyPort).GDB("")
	marker := regexp.MustCompile(`raw_syscalls/sys_enter +n +(0x\w+)`).FindStringSubmatch(g.Do("info static-tracepoint-markers"))
	require.NotNil(t, marker, "the event raw_syscalls/sys_enter")
	script := fmt.Sprintf("tvariable $sum\ntvariable $marker_arg1\nset trace-buffer-size %d\ntrace *%s if $current_task_pid == %d%s\nactions\ncollect $sum = %s\nend\ntstart",
		64<<20, marker[1], load.PID, k.condition, kernelSum)
	g.Do(strings.ReplaceAll(script, "ID", "$marker_arg1"))
	cost := load.cost(t)
	g.Do("tstop")
	k.checkCount(t, tpserver, g.Status().Frames)
	if k.records {
		g.Do("tfind 3")
		require.EqualValues(t, 5*syscall.SYS_GETPPID, g.Int("$sum"))
	}
	return cost
}

// withTracefs gives bpftrace a tracefs that only it sees, where the machine has none mounted.
const withTracefs = `[ -d /sys/kernel/debug/tracing/events ] || mount -t debugfs none /sys/kernel/debug || exit; exec "$@"`

func (k *kernelCase) underBpftrace(t gdbtest.TB, load caller) float64 {
	probe := fmt.Sprintf(`tracepoint:raw_syscalls:sys_enter /pid == %d%s/ { printf("hit %%d\n", %s) }`, load.PID, k.condition, kernelSum)
	lines := gdbtest.TempDir(t) + "/lines"
	cmd := exec.Command("sh", "-c", withTracefs, "sh", bpftrace, "-o", lines, "-e", strings.ReplaceAll(probe, "ID", "args->id"))
	cmd.SysProcAttr = &syscall.SysProcAttr{Unshareflags: syscall.CLONE_NEWNS}
	// With the second, it says when its probes are in.
	cmd.Env = append(os.Environ(), "BPFTRACE_PERF_RB_PAGES=4096", "__BPFTRACE_NOTIFY_PROBES_ATTACHED=1")
	p := gdbtest.StartCommand(t, cmd)
	p.Expect("__BPFTRACE_NOTIFY_PROBES_ATTACHED")
	cost := load.cost(t)
	p.Signal(syscall.SIGINT)
	require.Zero(t, p.Wait(), "the exit status of bpftrace")
	printed, err := os.ReadFile(lines)
	require.NoError(t, err)
	k.checkCount(t, bpftrace, strings.Count(string(printed), "hit "))
	require.Equal(t, k.records, strings.Contains(string(printed), fmt.Sprintf("hit %d\n", 5*syscall.SYS_GETPPID)))
	return cost
}
