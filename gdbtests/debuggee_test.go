package gdbtests

import (
	"os/exec"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tpserver/tpserver/internal/gdbtest"
)

func debuggee(t *testing.T) string {
	t.Helper()
	return gdbtest.Compile(t, "testdata/debuggee.c", "-O0")
}

// debugIn starts a parallel test with GDB on testdata/debuggee.c in one of its modes.
func debugIn(t *testing.T, mode string, setup ...string) (*gdbtest.Server, *gdbtest.GDB) {
	t.Helper()
	t.Parallel()
	server := gdbtest.Launch(t, debuggee(t), mode)
	return server, server.GDB(debuggee(t), setup...)
}

const traceWork = "trace work\nactions\ncollect n, total\nend\ntstart\n"

// requireTenCalls checks the frames that traceWork gets from the debuggee's loop.
func requireTenCalls(t *testing.T, g *gdbtest.GDB) {
	t.Helper()
	require.Equal(t, 10, g.Status().Frames)
	g.Do("tfind 9")
	require.Equal(t, "{9, 36}", g.Print("{n, total}"))
}

func runToDone(t *testing.T, g *gdbtest.GDB) {
	t.Helper()
	g.Do(traceWork + "break done\ncontinue\ntstop")
	requireTenCalls(t, g)
	g.Do("tfind none")
}

func startServer(t *testing.T, args ...string) *gdbtest.Process {
	t.Helper()
	return gdbtest.StartCommand(t, exec.Command(gdbtest.Binary(t), args...))
}
