package gdbtests

import (
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tpserver/tpserver/internal/gdbtest"
)

func delicate(t *testing.T) string { return gdbtest.Compile(t, "testdata/delicate.c") }

func TestFaultsInOneThreadLeaveAnotherItsHandler(t *testing.T) {
	t.Parallel()
	g := atMain(t, jumpProbes, delicate(t), "barrier")
	g.Do("handle SIGSEGV nostop noprint pass\nset circular-trace-buffer on\n" + traceWith("*work", "collect *(long *) n"))
	traceToDone(t, g)
	require.Greater(t, g.Probes()[0].Faults, 1)
	requireCleanExit(t, g)
}

func TestThreadsThatIgnoreTrapsMeetThem(t *testing.T) {
	t.Parallel()
	program := delicate(t)
	server := gdbtest.Serve(t, "--trap-only", gdbtest.AnyPort, program, "ignoring")
	g := server.GDB(program)
	require.Contains(t, g.Do(runToMain+"\ntrace *work\ntstart\ncontinue"), "received signal SIGTRAP")
	require.Contains(t, g.Do("signal SIGTRAP"), "done ()")
	require.Equal(t, 4*1000+1, g.Status().Frames)
	g.Do("tstop")
	requireCleanExit(t, g)
}

func TestBorrowedThreadsKeepRestartableSequencesAtomic(t *testing.T) {
	t.Parallel()
	program := delicate(t)
	p := gdbtest.Start(t, program, "sequences")
	p.Expect("counting")
	c := gdbtest.Attach(t, p.PID).Dial()
	c.RunNonStop()
	for range 25 {
		c.StartRun([]uint64{gdbtest.FindModule(t, p.PID, "delicate").Symbol("work")}, "R1")
		c.OK("QTStop")
	}
	c.OK("D")
	p.Signal(syscall.SIGUSR1)
	require.Zero(t, p.Wait())
}

func TestLoadThatWaitsForEverCanBeInterrupted(t *testing.T) {
	t.Parallel()
	program := delicate(t)
	server := gdbtest.Launch(t, program, "paging")
	g := server.GDB(program)
	g.Do(runToMain + "\n" + traceWith("*work if n != 1", "collect *(long *) n") + "tstart")
	g.Begin("continue")
	tid, _ := strconv.Atoi(server.Expect(`supplying in (\d+)\n`)[1])
	gdbtest.Await(t, "the load to block", func() bool { return strings.HasPrefix(gdbtest.ProcStatus(tid, "State"), "S") })
	g.Interrupt()
	g.Finish()
	require.Contains(t, g.Do("continue"), "done ()")
	require.Equal(t, 1, g.Probes()[0].Faults)
	g.Do("tstop")
	requireCleanExit(t, g)
}

func TestTimeoutsExpireUnderIgnoredSignals(t *testing.T) {
	t.Parallel()
	g := atMain(t, jumpProbes, delicate(t), "waiting")
	g.Do("trace *work")
	traceToDone(t, g)
	requireCleanExit(t, g)
}

func TestCollectedCodeHasNoProbeInIt(t *testing.T) {
	t.Parallel()
	forEachProbeKind(t, func(t *testing.T, kind probeKind) {
		g := atMain(t, kind, delicate(t), "")
		const code = "*(unsigned char *) work@12"
		original := g.Print(code)
		g.Do(traceWith("*work", "collect "+code))
		traceToDone(t, g)
		g.Do("tfind start")
		require.Equal(t, original, g.Print(code))
	})
}
