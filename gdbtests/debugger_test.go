package gdbtests

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tpserver/tpserver/internal/gdbtest"
	"github.com/tpserver/tpserver/internal/guest"
)

// Some virtual machines never fire their debug registers, so this runs on QEMU's.
func TestWatchpointsAndHardwareBreakpoints(t *testing.T) {
	t.Parallel()
	program := gdbtest.Compile(t, "testdata/debuggee.c", "-O0", "-static")
	box := guest.Boot(t, guest.Config{CPUs: 1, Files: map[string]string{"/bin/tpserver": gdbtest.Binary(t), "/bin/debuggee": program}})
	box.Start(t, "tpserver "+guest.SerialDevice+" debuggee").Expect("Listening")
	g := gdbtest.StartGDB(t, program)
	g.Timeout = guest.Timeout
	g.Do("target remote " + box.Serial)
	require.Contains(t, g.Do("hbreak work if n == 3\ncontinue"), "work (n=3)")
	require.Contains(t, g.Do("delete\nwatch total\ncontinue"), "Old value = 3\nNew value = 6")
	require.Contains(t, g.Do("delete\nrwatch total\ncontinue"), "Value = 6")
}

func TestConditionsAndDprintfRunOnTheTarget(t *testing.T) {
	server, g := debugIn(t, "")
	g.Do("set breakpoint condition-evaluation target\nset dprintf-style agent\nbreak work if n == 8\n" +
		`dprintf done,"%s %ld\n", &greeting[0], total`)
	out := g.Do("set debug remote 1\ncontinue\nset debug remote 0")
	require.Contains(t, out, "n=8")
	require.Less(t, strings.Count(out, "Packet received: T05"), 8, "the hits before it were not reported")
	require.Contains(t, g.Do("continue"), "exited normally")
	server.Expect("hello 45\n")
}

func TestCallsSignalsAndSystemCalls(t *testing.T) {
	_, g := debugIn(t, "signal")
	require.Contains(t, g.Do("continue"), "SIGUSR1")
	require.EqualValues(t, 10, g.Int("$_siginfo.si_signo"))
	sender := g.Int("$_siginfo._sifields._kill.si_pid")
	require.EqualValues(t, 90, g.Int("twice(total)"))
	require.Equal(t, sender, g.Int("$_siginfo._sifields._kill.si_pid"), "the call leaves the signal as it was")
	g.Do("break done\ncontinue")
	require.EqualValues(t, 10, g.Int("caught"))
	require.Contains(t, g.Do("catch syscall write\ncontinue"), "call to syscall write")
	require.Contains(t, g.Do("continue"), "returned from syscall write")
}

func TestEachThreadHasItsOwnVariable(t *testing.T) {
	_, g := debugIn(t, "thread")
	g.Do("break done\ncontinue")
	require.EqualValues(t, 6, g.Int("own"))
	g.Do("thread 1")
	require.EqualValues(t, 5, g.Int("own"))
}

func TestForksAreReportedAndNotTraced(t *testing.T) {
	t.Parallel()
	for _, mode := range []string{"fork", "vfork"} {
		t.Run(mode, func(t *testing.T) {
			server, g := debugIn(t, mode)
			require.Contains(t, g.Do(traceWork+"catch "+mode+"\ncontinue"), mode+"ed process")
			g.Do("break done\ncontinue\ntstop")
			server.Expect("child status 0x700")
			require.Equal(t, 11, g.Status().Frames)
			g.Do("tfind 10")
			require.EqualValues(t, 10, g.Int("n"))
		})
		t.Run(mode+" followed", func(t *testing.T) {
			server, g := debugIn(t, mode, "set follow-fork-mode child")
			require.Contains(t, g.Do("break work if n == 100\ncontinue"), "work (n=100)")
			require.Contains(t, g.Do("continue"), "exited with code 07")
			// The parent may outlive the server.
			gdbtest.Await(t, "the parent", func() bool { return strings.Contains(server.Output(), "child status 0x700") })
		})
	}
}

func TestChildThatSharesMemoryLeavesBreakpointsIn(t *testing.T) {
	_, g := debugIn(t, "clone")
	require.Contains(t, g.Do("break done\ncontinue"), "Breakpoint 1, done")
}

// GDB fails on a thread whose fork it has yet to hear of.
func TestChildIsListedOnlyAfterItsFork(t *testing.T) {
	t.Parallel()
	s := startSubject(t, "spin 1")
	c := gdbtest.Attach(t, s.pid).Dial()
	c.Request("qSupported:multiprocess+;fork-events+")
	c.RunNonStop()
	threads := c.Request("qfThreadInfo")
	// While this stop is unacknowledged, the fork waits behind it.
	c.OK("vCont;t:" + strings.Split(threads, ",")[1])
	s.Send("fork")
	var child int
	gdbtest.Await(t, "the child", func() bool {
		children := gdbtest.Children(s.pid)
		if len(children) > 0 {
			child = children[0]
		}
		return child != 0
	})
	var stop string
	gdbtest.Await(t, "the fork event", func() bool {
		require.Equal(t, threads, c.Request("qfThreadInfo"))
		stop = c.Request("vStopped")
		return strings.Contains(strings.Join(append(c.Notifications, stop), ""), fmt.Sprintf("fork:p%x.", child))
	})
	require.Contains(t, c.Request("qfThreadInfo"), fmt.Sprintf("p%x.", child))
}

func TestBreakpointInALibraryThatTakesAnothersPlace(t *testing.T) {
	t.Parallel()
	first := gdbtest.Compile(t, "testdata/subject/plugin.c", "-shared", "-DFACTOR=1001")
	second := gdbtest.Compile(t, "testdata/subject/plugin.c", "-shared", "-DFACTOR=2002")
	s := startSubject(t, "dlopen "+first)
	a := s.attach()
	a.Do("break plugin")
	s.Send("dlclose\ndlopen " + second + "\ndlcall 1")
	require.Contains(t, a.Do("continue"), "Breakpoint 1, plugin")
	require.EqualValues(t, 2002, a.Int("factor"))
	a.finish()
}

// That is where Ctrl-C mostly lands while GDB steps for a software watchpoint.
func TestInterruptBetweenStepsIsKept(t *testing.T) {
	t.Parallel()
	c := gdbtest.Launch(t, debuggee(t)).Dial()
	require.Regexp(t, "^T05", c.Request("vCont;s"))
	c.Interrupt()
	require.Regexp(t, "^T02", c.Request("vCont;s"))
	require.Equal(t, "W00", c.Request("vCont;c"))
}

func TestDetachFromAProgramThatWasKilled(t *testing.T) {
	server, g := debugIn(t, "")
	pid := server.Program()
	require.NoError(t, syscall.Kill(pid, syscall.SIGKILL))
	gdbtest.Await(t, "the program to go", func() bool { return syscall.Kill(pid, 0) != nil })
	g.Do("detach")
	require.Zero(t, server.Wait())
}

func TestExecIsFollowed(t *testing.T) {
	_, g := debugIn(t, "exec")
	out := g.Do("break done\ncontinue")
	require.Contains(t, out, "is executing new program")
	require.EqualValues(t, 45, g.Int("total"))
}

func TestExtendedModeRunsAttachesAndExits(t *testing.T) {
	t.Parallel()
	program, dir := debuggee(t), gdbtest.TempDir(t)
	server := gdbtest.Serve(t, "--multi", gdbtest.AnyPort)
	g := gdbtest.StartGDB(t, program)
	g.Do("target extended-remote " + server.Addr + "\nset remote exec-file ./no-such-program")
	g.Fail("run")
	server.Expect("tpserver: .*no-such-program")

	g.Do(fmt.Sprintf("set remote exec-file %s\nset cwd %s\nset environment MOOD=calm\nrun describe 'a b' '' '$HOME'", program, dir))
	server.Expect(`in ` + dir + ` with calm: \[a b\] \[\] \[\$HOME\]`)

	place := func() int64 {
		g.Do("starti")
		return g.Int("$sp")
	}
	require.Equal(t, place(), place())
	g.Do("set disable-randomization off")
	require.NotEqual(t, place(), place())
	runToDone(t, g)

	other := gdbtest.Start(t, program, "lines")
	other.Send("5")
	other.Expect("worked 5")
	g.Do(fmt.Sprint("kill\nattach ", other.PID))
	require.EqualValues(t, 50, g.Int("total"))
	g.Do("detach\nmonitor exit")
	require.Zero(t, server.Wait())
	other.Send("6")
	other.Expect("worked 6")
}

func TestLibrariesAreReadFromTheServer(t *testing.T) {
	t.Parallel()
	// GDB's compare-sections does not relocate.
	program := gdbtest.Compile(t, "testdata/debuggee.c", "-O0", "-no-pie")
	g := gdbtest.Launch(t, program).GDB(program, "set sysroot target:")
	require.Regexp(t, `Yes.*target:/.*libc\.so`, g.Do("break main\ncontinue\ninfo sharedlibrary"))
	require.Contains(t, g.Do("compare-sections .text"), ": matched.")
	require.Contains(t, g.Do(`find &greeting, +6, "llo"`), "<greeting+2>")

	copied := filepath.Join(t.TempDir(), "copy")
	g.Do(fmt.Sprint("remote put ", debuggee(t), " ", copied))
	want, err := os.ReadFile(debuggee(t))
	require.NoError(t, err)
	got, err := os.ReadFile(copied)
	require.NoError(t, err)
	require.Equal(t, want, got)
}

func TestPacketsOfNewerGDBs(t *testing.T) {
	t.Parallel()
	server := gdbtest.Launch(t, debuggee(t))
	c := server.Dial()
	features := c.Request("qSupported:multiprocess+;swbreak+;memory-tagging+;error-message+;QThreadOptions+;xmlRegisters=i386")
	require.Contains(t, features, "binary-upload+")
	require.Contains(t, features, "error-message+")

	var pid int
	_, err := fmt.Sscanf(c.Request("qC"), "QCp%x.", &pid)
	require.NoError(t, err)
	start := gdbtest.Mappings(t, pid)[0].Start
	require.Equal(t, "b\x7fELF", c.Request(fmt.Sprintf("x%x,4", start)))
	require.Regexp(t, `^E\.\w`, c.Request("x0,4"))
	require.Regexp(t, "^F40;", c.Request(fmt.Sprintf("vFile:stat:%x", debuggee(t))))
	require.Regexp(t, "^F40;", c.Request(fmt.Sprintf("vFile:lstat:%x", debuggee(t))))
	require.Empty(t, c.Request(fmt.Sprintf("qIsAddressTagged:%x", start)))
}

func TestThreadOptionsReportACloneAndAnExit(t *testing.T) {
	t.Parallel()
	c := gdbtest.Launch(t, debuggee(t), "thread").Dial()
	require.Contains(t, c.Features, ";QThreadOptions=3")
	require.Regexp(t, `^E\.`, c.Request("QThreadOptions;4"))
	c.OK(fmt.Sprintf("QThreadOptions;0;1:%x", c.PID()))
	var child int
	_, err := fmt.Sscanf(c.Request("vCont;c"), "T05clone:%x;", &child)
	require.NoError(t, err)
	c.OK(fmt.Sprintf("QThreadOptions;0;2:%x", child))
	require.Equal(t, fmt.Sprintf("w00;%x", child), c.Request("vCont;c"))
	require.Equal(t, "W00", c.Request("vCont;c"))
}
