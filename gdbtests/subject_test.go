package gdbtests

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tpserver/tpserver/internal/gdbtest"
)

// A probeKind is a way of planting, and the server's flags that bring it about.
type probeKind struct {
	name  string
	flags []string
}

var (
	jumpProbes = probeKind{"jump", nil}
	trapProbes = probeKind{"trap", []string{"--trap-only"}}
)

// forEachProbeKind runs a parallel subtest with jump probes and one with int3 probes.
func forEachProbeKind(t *testing.T, f func(t *testing.T, kind probeKind)) {
	t.Helper()
	for _, kind := range []probeKind{jumpProbes, trapProbes} {
		t.Run(kind.name, func(t *testing.T) {
			t.Parallel()
			f(t, kind)
		})
	}
}

// hasDebugRegisters reports whether hardware breakpoints work here. Where they do not,
// the server must refuse them, and TestWatchpointsAndHardwareBreakpoints still tests them in a guest.
func hasDebugRegisters(t gdbtest.TB) bool {
	t.Helper()
	check := gdbtest.Start(t, gdbtest.Binary(t), "check")
	return check.Expect(`(yes|no) +watchpoints`)[1] == "yes"
}

// A subject is a running testdata/subject, which obeys commands and checks its own results.
type subject struct {
	*gdbtest.Process
	t       gdbtest.TB
	program string
	// pid is the program's, where Process may be a wrapper around it.
	pid int
}

func subjectProgram(t gdbtest.TB, flags ...string) string {
	t.Helper()
	return gdbtest.Compile(t, "testdata/subject/subject.c", flags...)
}

// startSubject starts the usual build of the subject, and has it obey the commands.
func startSubject(t gdbtest.TB, commands ...string) *subject {
	t.Helper()
	program := subjectProgram(t)
	s := startSubjectWith(t, program, exec.Command(program))
	s.obey(commands...)
	return s
}

// startSubjectWith starts a command that ends by executing program, perhaps in a child.
func startSubjectWith(t gdbtest.TB, program string, cmd *exec.Cmd) *subject {
	t.Helper()
	s := &subject{Process: gdbtest.StartCommand(t, cmd), t: t, program: program}
	s.Expect("ready\n")
	s.pid = s.PID
	if children := gdbtest.Children(s.PID); len(children) > 0 {
		s.pid = children[0]
	}
	return s
}

func (s *subject) obey(commands ...string) {
	s.t.Helper()
	for _, command := range commands {
		s.Send(command)
		s.Expect("did " + strings.Fields(command)[0] + "\n")
	}
}

// quit checks that every thread still advances, and that the program ends content.
func (s *subject) quit() {
	s.t.Helper()
	s.obey("ping", "quit")
	require.Zero(s.t, s.Wait())
}

func (s *subject) module() *gdbtest.Module {
	s.t.Helper()
	return gdbtest.FindModule(s.t, s.pid, filepath.Base(s.program))
}

// awaitUntraced waits until no thread has a tracer.
func (s *subject) awaitUntraced() {
	s.t.Helper()
	gdbtest.Await(s.t, "the server to let go", func() bool {
		threads, _ := os.ReadDir(fmt.Sprintf("/proc/%d/task", s.pid))
		for _, thread := range threads {
			status, err := os.ReadFile(fmt.Sprintf("/proc/%d/task/%s/status", s.pid, thread.Name()))
			if err == nil && !strings.Contains(string(status), "TracerPid:\t0\n") {
				return false
			}
		}
		return true
	})
}

// A footprint is what tracing might leave behind in a process.
type footprint struct {
	Mappings    []gdbtest.Mapping
	Files       []string
	ChangedCode []uint64
}

func (s *subject) footprint() footprint {
	s.t.Helper()
	files, err := filepath.Glob(fmt.Sprintf("/proc/%d/fd/*", s.pid))
	require.NoError(s.t, err)
	return footprint{gdbtest.Mappings(s.t, s.pid), files, gdbtest.ChangedCode(s.t, s.pid)}
}

// An attachment is GDB, in all-stop mode, and a server on a subject.
type attachment struct {
	*gdbtest.GDB
	subject *subject
	server  *gdbtest.Server
}

// attach starts a server with the flags and connects GDB, which passes all signals on.
func (s *subject) attach(flags ...string) *attachment {
	s.t.Helper()
	return s.connect(gdbtest.Attach(s.t, s.pid, flags...))
}

func (s *subject) connect(server *gdbtest.Server) *attachment {
	s.t.Helper()
	return &attachment{server.GDB(s.program, "handle all nostop noprint pass"), s, server}
}

// while lets the program run while it obeys the commands, and returns what GDB printed.
func (a *attachment) while(commands ...string) string {
	a.subject.t.Helper()
	a.Begin("continue")
	a.subject.obey(commands...)
	return a.stop()
}

// stop interrupts a "continue".
func (a *attachment) stop() string {
	a.subject.t.Helper()
	a.Interrupt()
	output, ok := a.Finish()
	require.True(a.subject.t, ok, output)
	require.Contains(a.subject.t, output, "SIGINT")
	return output
}

// traceCounted starts a run that collects the argument of counted, and the given expressions.
func (a *attachment) traceCounted(more ...string) {
	a.subject.t.Helper()
	a.Do("ftrace *counted\nactions\ncollect " + strings.Join(append([]string{"$rdi"}, more...), ", ") + "\nend\ntstart")
}

// requireCounted ends a run of traceCounted, whose last hit had the argument last.
func (a *attachment) requireCounted(kind string, frames int, last int64) {
	t := a.subject.t
	t.Helper()
	a.Do("tstop")
	probe := a.Probes()[0]
	require.Equal(t, kind, probe.Kind, probe.Detail)
	require.Equal(t, frames, a.Status().Frames)
	a.Do(fmt.Sprint("tfind ", frames-1))
	require.Equal(t, last, a.Int("$rdi"))
	a.Do("tfind none")
}

// finish detaches, and checks that the program goes on to a good end.
func (a *attachment) finish() {
	a.subject.t.Helper()
	a.Do("detach")
	a.subject.quit()
}

// traceEach is a GDB script that puts a tracepoint, numbered from 1, on each instruction.
func traceEach(list []gdbtest.Instruction) string {
	var script strings.Builder
	for _, in := range list {
		fmt.Fprintf(&script, "ftrace *%#x\n", in.Addr)
	}
	return script.String()
}
