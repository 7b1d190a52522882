package gdbtests

import (
	"fmt"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tpserver/tpserver/internal/gdbtest"
)

func TestThreadsComeAndGoDuringARun(t *testing.T) {
	t.Parallel()
	forEachProbeKind(t, func(t *testing.T, kind probeKind) {
		a := startSubject(t).attach(kind.flags...)
		a.traceCounted()
		batches := map[string]int{"jump": 300, "trap": 20}[kind.name]
		a.while(fmt.Sprint("batches ", batches))
		a.requireCounted(kind.name, batches*4*10, 9)
		a.finish()
	})
}

func TestLeaderExitsDuringARun(t *testing.T) {
	t.Parallel()
	forEachProbeKind(t, func(t *testing.T, kind probeKind) {
		a := startSubject(t).attach(kind.flags...)
		a.traceCounted()
		a.while("call 2", "leave", "call 3")
		a.requireCounted(kind.name, 5, 2)
		a.Do("tstart")
		a.while("call 4")
		a.requireCounted(kind.name, 4, 3)
		a.Do("tstart\ndetach")
		a.subject.obey("call 5")
		a.subject.quit()
	})
}

func TestLeaderHasExitedBeforeAttach(t *testing.T) {
	t.Parallel()
	a := startSubject(t, "leave").attach()
	a.traceCounted()
	a.while("call 3")
	a.requireCounted("jump", 3, 2)
	a.finish()
}

func TestExecEndsTheRunAndKeepsItsFrames(t *testing.T) {
	t.Parallel()
	forEachProbeKind(t, func(t *testing.T, kind probeKind) {
		s := startSubject(t, "spin 1")
		a := s.attach(kind.flags...)
		a.traceCounted()
		a.Begin("continue")
		s.obey("call 3")
		s.Send("exec " + subjectProgram(t, "-O0"))
		s.Expect("ready\n")
		s.obey("call 50")
		require.Contains(t, a.stop(), "is executing new program")
		status := a.Status()
		require.False(t, status.Running)
		require.Equal(t, 3, status.Frames)
		require.Empty(t, gdbtest.ChangedCode(t, s.pid))

		a.Do("delete")
		a.traceCounted()
		a.while("call 4")
		a.requireCounted(kind.name, 4, 3)
		a.finish()
	})
}

func TestChildrenAreNeitherTracedNorHarmed(t *testing.T) {
	t.Parallel()
	forEachProbeKind(t, func(t *testing.T, kind probeKind) {
		a := startSubject(t).attach(kind.flags...)
		// A child of system runs execve in its parent's memory.
		a.Do("trace execve\ntrace _Fork if 0")
		a.traceCounted("*(long *) 0x7000")
		a.while("call 1", "fork", "system", "call 2")
		a.Do("tstop")
		require.Equal(t, 3, a.Probes()[2].Hits)
		a.finish()
	})
}

func TestProbedLibraryIsClosedAndReplaced(t *testing.T) {
	t.Parallel()
	forEachProbeKind(t, func(t *testing.T, kind probeKind) {
		first := gdbtest.Compile(t, "testdata/subject/plugin.c", "-shared", "-DFACTOR=1001")
		second := gdbtest.Compile(t, "testdata/subject/plugin.c", "-shared", "-DFACTOR=2002")
		s := startSubject(t, "dlopen "+first)
		site := gdbtest.FindModule(t, s.pid, "libplugin.so").Symbol("plugin")
		replace := []string{"dlcall 3", "dlclose", "dlopen " + second, "dlcall 4"}

		// GDB stops at each change of the libraries.
		a := s.attach(kind.flags...)
		a.Do(fmt.Sprintf("trace *%#x\ntstart", site))
		a.while(replace...)
		require.Equal(t, site, gdbtest.FindModule(t, s.pid, "libplugin.so").Symbol("plugin"), "the test needs the address reused")
		a.Do("tstop")
		require.Equal(t, 3+4, a.Status().Frames, "GDB plants a tracepoint at an address again")
		a.Do("detach")
		require.Empty(t, gdbtest.ChangedCode(t, s.pid))

		// Nothing stops here, so the server learns of the change only as it removes the probe.
		_, c := s.dialRunning(kind.flags...)
		c.StartRun([]uint64{site}, "R1")
		s.obey("dlcall 3", "dlclose", "dlopen "+first, "dlcall 4")
		c.OK("QTStop")
		require.Equal(t, 3, c.Frames())
		c.OK("D")
		require.Empty(t, gdbtest.ChangedCode(t, s.pid))
		s.obey("dlcall 4")
		s.quit()
	})
}

func TestStoppedProcess(t *testing.T) {
	t.Parallel()
	s := startSubject(t, "spin 1")
	stopped := func() bool { return strings.HasPrefix(gdbtest.ProcStatus(s.pid, "State"), "T") }
	s.Signal(syscall.SIGSTOP)
	gdbtest.Await(t, "the program to stop", stopped)
	before := s.footprint()

	a := s.attach()
	a.traceCounted()
	a.Do("detach")
	gdbtest.Await(t, "the program to be stopped as it was found", stopped)
	require.Equal(t, before, s.footprint())

	a = s.attach()
	a.traceCounted()
	s.Signal(syscall.SIGCONT)
	a.while("call 3")
	a.requireCounted("jump", 3, 2)
	a.finish()
}

func TestProgramKeepsItsOwnUseOfSignals(t *testing.T) {
	t.Parallel()
	for _, arrangement := range []string{"handle", "ignore", "block", "handle block"} {
		for _, when := range []string{"before", "during"} {
			t.Run(arrangement+" "+when, func(t *testing.T) {
				t.Parallel()
				forEachProbeKind(t, func(t *testing.T, kind probeKind) {
					s := startSubject(t)
					if when == "before" {
						s.obey("arrange " + arrangement)
					}
					_, c := s.dialRunning(kind.flags...)
					c.StartRun([]uint64{s.module().Symbol("counted")}, "R1", "M-1,7000,8")
					if when == "during" {
						s.obey("arrange " + arrangement)
					}
					s.obey("call 3", "undisturbed")
					if arrangement == "handle" {
						s.obey("raise")
					}
					probe := c.Probes()[0]
					require.Equal(t, [2]int{3, 3}, [2]int{probe.Hits, probe.Faults}, "hits and faults")
					c.OK("D")
					s.obey("undisturbed")
					s.quit()
				})
			})
		}
	}
}

func TestSmallSignalStack(t *testing.T) {
	t.Parallel()
	forEachProbeKind(t, func(t *testing.T, kind probeKind) {
		s := startSubject(t)
		a := s.attach(kind.flags...)
		a.traceCounted("$regs", "$trace_timestamp")
		commands := []string{"depth"}
		for room := 0; room <= 512; room += 16 {
			commands = append(commands, fmt.Sprint("cramped ", room))
		}
		a.while(commands...)
		depth, err := strconv.Atoi(regexp.MustCompile(`depth (\d+)`).FindStringSubmatch(s.Output())[1])
		require.NoError(t, err)
		require.LessOrEqual(t, depth, 512, "bytes of stack that a hit uses")
		a.Do("tstop")
		probe := a.Probes()[0]
		require.Equal(t, len(commands), probe.Hits+probe.Faults+probe.Drops, "each hit is recorded or counted as lost")
		a.finish()
	})
}

func TestStaticAndMuslPrograms(t *testing.T) {
	t.Parallel()
	for _, build := range []string{"gcc -static", "gcc -static-pie", "musl-gcc", "musl-gcc -static"} {
		t.Run(build, func(t *testing.T) {
			t.Parallel()
			words := strings.Fields(build)
			program := gdbtest.CompileWith(t, words[0], "testdata/subject/subject.c", words[1:]...)
			s := startSubjectWith(t, program, exec.Command(program))
			a := s.attach()
			a.traceCounted()
			a.while("batches 2", "call 3")
			a.requireCounted("jump", 83, 2)
			a.finish()
		})
	}
}

func TestProgramInOtherNamespaces(t *testing.T) {
	t.Parallel()
	program := subjectProgram(t)
	// The program's file exists only inside, and there is no /proc there.
	const script = `mount -t tmpfs none "$1" && cp "$2" "$1" && mount -t tmpfs none /proc && exec "$1/subject"`
	s := startSubjectWith(t, program, exec.Command("unshare", "--map-root-user", "--mount", "--pid", "--fork",
		"sh", "-c", script, "sh", gdbtest.TempDir(t), program))
	require.Regexp(t, `\s1$`, gdbtest.ProcStatus(s.pid, "NSpid"))
	before := s.footprint()
	a := s.attach()
	a.traceCounted()
	a.Do("detach")
	require.Equal(t, before, s.footprint())

	a = s.attach()
	a.traceCounted()
	a.while("batches 2", "fork", "call 3")
	a.requireCounted("jump", 83, 2)
	a.finish()
}

// attachAsUser starts a subject and a server that both lack privileges.
func attachAsUser(t *testing.T, commands ...string) *attachment {
	t.Helper()
	program := subjectProgram(t)
	s := startSubjectWith(t, program, gdbtest.AsUser(exec.Command(program)))
	s.obey(commands...)
	return s.connect(gdbtest.ServeCommand(t,
		gdbtest.AsUser(exec.Command(gdbtest.Binary(t), "--attach", gdbtest.AnyPort, strconv.Itoa(s.pid)))))
}

func TestTracingNeedsNoRoot(t *testing.T) {
	t.Parallel()
	a := attachAsUser(t)
	a.traceCounted()
	a.while("call 3")
	a.requireCounted("jump", 3, 2)
	a.finish()
}

func TestDeniedAttachIsExplained(t *testing.T) {
	t.Parallel()
	s := startSubject(t, "undumpable")
	server := gdbtest.StartCommand(t, gdbtest.AsUser(exec.Command(gdbtest.Binary(t), "--attach", gdbtest.AnyPort, strconv.Itoa(s.pid))))
	require.Equal(t, 1, server.Wait())
	require.Contains(t, server.Output(), "ptrace_scope")
	s.quit()
}

func TestSeccompFilter(t *testing.T) {
	t.Parallel()
	t.Run("cannot be suspended", func(t *testing.T) {
		t.Parallel()
		a := attachAsUser(t, "seccomp")
		a.traceCounted("*(long *) 0x7000")
		a.while("call 3")
		require.Contains(t, a.Probes()[0].Detail, "seccomp")
		a.requireCounted("trap", 3, 2)
		a.finish()
	})
	t.Run("comes during a run", func(t *testing.T) {
		t.Parallel()
		a := attachAsUser(t)
		a.traceCounted()
		a.while("seccomp", "call 3")
		a.requireCounted("jump", 3, 2)
		a.Do("tstart")
		a.while("call 2")
		require.Equal(t, 2, a.Status().Frames)
		a.finish()
	})
	t.Run("with the test's own privileges", func(t *testing.T) {
		t.Parallel()
		a := startSubject(t, "seccomp").attach()
		a.traceCounted()
		a.while("call 3")
		require.Equal(t, 3, a.Status().Frames)
		a.finish()
	})
}

func TestProbeThatStallsTheProgramIsSwitchedOff(t *testing.T) {
	t.Parallel()
	for _, kind := range []probeKind{jumpProbes, trapProbes} {
		t.Run(map[string]string{"jump": "by faults", "trap": "by traps"}[kind.name], func(t *testing.T) {
			t.Parallel()
			s := startSubject(t)
			a := s.attach(append(kind.flags, "--trap-limit=5")...)
			a.Do("trace *hot")
			a.traceCounted("*(long *) 0x7000")
			// At a trap each, these calls would take an hour.
			told := a.while("call 100000000", "spin 1", "ping") + a.Do("tstatus") + a.server.Output()
			require.Regexp(t, `(?i)tracepoint 2.*off`, told)
			probes := a.Probes()
			require.Equal(t, "off", probes[1].Kind)
			require.Contains(t, probes[1].Detail, "--trap-limit")
			require.Positive(t, probes[0].Hits, "other probes go on")
			file := filepath.Join(gdbtest.TempDir(t), "trace")
			a.Do("tsave -r " + file)
			require.Contains(t, gdbtest.Run(t, "sh", "-c", `"$0" dump "$1" 2>&1 >/dev/null`, gdbtest.Binary(t), file), "tracepoint 2 was switched off")
			a.finish()
		})
	}
}

func TestOverwrittenBufferCannotStopTheServer(t *testing.T) {
	t.Parallel()
	s := startSubject(t)
	_, c := s.dialRunning()
	site := s.module().Symbol("counted")
	for seed := range gdbtest.Size(8, 200) {
		c.OK(fmt.Sprint("QTBuffer:circular:", seed/4%2))
		c.StartRun([]uint64{site}, "R1")
		s.obey("call 100", fmt.Sprint("scribble ", seed))
		for _, packet := range []string{
			"qTStatus", fmt.Sprintf("qTP:1:%x", site), "QTStop", "qTStatus", "QTFrame:0", "g",
			"QTFrame:tdp:1", "QTFrame:outside:0:1", "qXfer:traceframe-info:read::0,fff", "qTBuffer:0,800", "QTFrame:ffffffff",
		} {
			c.Request(packet)
		}
		require.Contains(t, c.Monitor("probes"), fmt.Sprintf("%#x", site))
	}
	c.StartRun([]uint64{site}, "R1")
	s.obey("call 3")
	c.OK("QTStop")
	require.Equal(t, 3, c.Frames())
	c.OK("D")
	s.quit()
}
