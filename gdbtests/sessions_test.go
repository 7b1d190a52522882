package gdbtests

import (
	"fmt"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tpserver/tpserver/internal/gdbtest"
)

func TestTracingWhileTheProgramRuns(t *testing.T) {
	server, g := debugIn(t, "lines", "set non-stop on")
	work := func(n int) {
		server.Send(fmt.Sprint(n))
		server.Expect(fmt.Sprint("worked ", n))
	}
	g.Do("continue &")
	work(1)
	g.Do(traceWork)
	work(2)
	work(3)
	require.Equal(t, gdbtest.Status{Running: true, State: "Trace is running on the target.", Frames: 2, Created: 2}, g.Status())
	g.Do("tstop")
	work(4)
	require.Equal(t, 2, g.Status().Frames)
	require.Contains(t, g.Do("info threads"), "(running)")

	g.Send("interrupt")
	g.Expect("stopped")
	g.Do("tfind 1")
	require.Equal(t, "{3, 48}", g.Print("{n, total}"))
}

func TestNonStopAttach(t *testing.T) {
	t.Parallel()
	s := startSubject(t, "spin 2")
	server := gdbtest.Serve(t, "--multi", gdbtest.AnyPort)
	g := gdbtest.StartGDB(t, s.program)
	g.Do(fmt.Sprintf("set non-stop on\ntarget extended-remote %s\nattach %d &", server.Addr, s.pid))
	s.obey("ping")
	g.Do("trace *counted\ntstart")
	s.obey("call 3")
	g.Do("tstop")
	require.Equal(t, 3, g.Status().Frames)
	require.Equal(t, 3, strings.Count(g.Do("info threads"), "(running)"))
	g.Do("detach")
	s.quit()
}

func TestRepeatedDefinitionPlantsOneProbe(t *testing.T) {
	_, g := debugIn(t, "")
	g.Do("trace *work\ntstart")
	again := fmt.Sprintf("maint packet QTDP:1:%016x:E:0:0", g.Int("&work"))
	require.Contains(t, g.Do(again), `received: "OK"`)
	g.Do("break done\ncontinue\ntstop")
	require.Equal(t, 10, g.Status().Frames)
}

func TestNewGDBTakesOverARunAfterDetach(t *testing.T) {
	t.Parallel()
	server := gdbtest.Serve(t, gdbtest.AnyPort, debuggee(t), "lines")
	server.Script(debuggee(t), "set disconnected-tracing on\ntvariable $calls = 100\n"+
		"trace work if n > 9\nactions\ncollect n\nteval $calls += 1\nend\ntstart\ndetach")
	server.Send("42")
	server.Expect("worked 42")

	g := server.GDB(debuggee(t))
	require.True(t, g.Status().Running)
	require.Regexp(t, `(?s)trace only if n > 9.*collect n`, g.Do("info tracepoints"))
	require.EqualValues(t, 101, g.Int("$calls"))
	g.Do("tstop\ntfind start")
	require.EqualValues(t, 42, g.Int("n"))
}

func TestFramesAreReadAfterTheProgramHasGone(t *testing.T) {
	t.Parallel()
	for _, c := range []struct{ name, mode, leave string }{
		{"exit", "", "continue"},
		{"crash", "crash", "continue\ncontinue"},
		{"crash with no GDB", "crash", "set disconnected-tracing on\ndetach"},
	} {
		t.Run(c.name, func(t *testing.T) {
			t.Parallel()
			server := gdbtest.Serve(t, "--no-disable-randomization", gdbtest.AnyPort, debuggee(t), c.mode)
			server.Script(debuggee(t), traceWork+c.leave)
			server.Expect("trace frames are kept")

			g := server.GDB(debuggee(t))
			require.False(t, g.Status().Running)
			requireTenCalls(t, g)
			require.Contains(t, g.Do("tdump"), "total = 36")
			require.Equal(t, `"hello"`, g.Print("greeting"))
			g.Do("tfind none")
			g.Fail("print total")
			g.Do("kill")
			require.Zero(t, server.Wait())
		})
	}
}

func TestFramesAreSavedAfterACrashInExtendedMode(t *testing.T) {
	t.Parallel()
	program := gdbtest.Compile(t, "testdata/debuggee.c", "-O0", "-no-pie")
	server := gdbtest.Launch(t, program, "crash")
	g, dir := gdbtest.StartGDB(t, program), t.TempDir()
	require.Contains(t, g.Do("target extended-remote "+server.Addr+"\n"+traceWork+"continue\ncontinue"), "terminated with signal SIGSEGV")
	require.Equal(t, 10, g.Status().Frames)
	formats := map[string]string{"": "tfile", "-r": "tfile", "-ctf": "ctf"}
	for flag := range formats {
		g.Do("tsave " + flag + " " + filepath.Join(dir, "trace"+flag))
	}
	for flag, format := range formats {
		g := gdbtest.StartGDB(t, program)
		g.Do("target " + format + " " + filepath.Join(dir, "trace"+flag))
		g.Do("tfind 9")
		require.Equal(t, "{9, 36}", g.Print("{n, total}"), flag)
		require.Equal(t, g.Int("&n"), g.Int("$rbp - 8"), flag)
		g.Do("tfind")
		require.EqualValues(t, -1, g.Int("$trace_frame"), flag)
	}
}

func TestSavedFramesThatCollectOnlyThePCHaveIt(t *testing.T) {
	t.Parallel()
	program := gdbtest.Compile(t, "testdata/debuggee.c", "-O0", "-no-pie")
	file := filepath.Join(t.TempDir(), "trace")
	g := gdbtest.Launch(t, program).GDB(program)
	g.Do("trace work\nactions\ncollect $rip\nend\ntrace *main\nactions\ncollect $rip\nwhile-stepping 2\ncollect $rip\nend\nend\n" +
		"break done\ntstart\ncontinue\ntstop\ntsave " + file)
	saved := gdbtest.StartGDB(t, program)
	saved.Do("target tfile " + file)
	require.Equal(t, 3+10, saved.Status().Frames)
	for n := range 3 + 10 {
		g.Do(fmt.Sprint("tfind ", n))
		saved.Do(fmt.Sprint("tfind ", n))
		require.Equal(t, g.Int("$rip"), saved.Int("$rip"), "frame %d", n)
	}
}
