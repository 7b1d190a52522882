package process

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tpserver/tpserver/agentexpr"
	"github.com/tpserver/tpserver/frames"
	"github.com/tpserver/tpserver/internal/gdbtest"
	"github.com/tpserver/tpserver/target"
)

func TestMain(m *testing.M) { gdbtest.Main(m) }

// attachAndTrace lets a process run with a probe at addr.
func attachAndTrace(t *testing.T, d *debugger, pid int, addr uint64) target.Run {
	t.Helper()
	_, err := d.Attach(pid)
	require.NoError(t, err)
	tracer, err := d.Tracer(pid)
	require.NoError(t, err)
	sites, err := tracer.Locate(target.Request{Addr: addr})
	require.NoError(t, err)
	program, err := agentexpr.Compile(agentexpr.Definition{PC: addr})
	require.NoError(t, err)
	run, err := tracer.Begin(target.RunOptions{Buffer: frames.Config{Size: 1 << 20, LargestFrame: program.Shape.Size}})
	require.NoError(t, err)
	source, err := run.Buffer().AddSource(&frames.Source{Tracepoint: 1, PC: addr, Shape: program.Shape})
	require.NoError(t, err)
	require.NoError(t, run.Add([]*target.Probe{{Site: sites[0], Program: program, Policy: frames.Policy{Source: source, Tracepoint: 1}}}))
	require.NoError(t, d.Resume([]target.Action{{Threads: target.ThreadID{PID: target.Any, TID: target.Any}}}))
	return run
}

func TestPanicLeavesAnAttachedProgramAsItWasFound(t *testing.T) {
	for _, trapOnly := range []bool{false, true} {
		// A child of this process would show its stops to the harness too.
		cat := gdbtest.Start(t, "sh", "-c", "cat; exit")
		cat.Send("before")
		cat.Expect("before\n")
		pid := gdbtest.Children(cat.PID)[0]
		mappings := gdbtest.Mappings(t, pid)

		d := New(Options{TrapOnly: trapOnly}).(*debugger)
		run := attachAndTrace(t, d, pid, gdbtest.FindModule(t, pid, "libc.so").Symbol("write"))
		cat.Send("during")
		cat.Expect("during\n")
		require.EqualValues(t, 1, run.Buffer().Count(0, frames.Hits))
		require.NotEmpty(t, gdbtest.ChangedCode(t, pid))

		var cause any
		require.NoError(t, d.do(func() error {
			defer func() { cause = recover() }()
			d.shielded(func() { panic("a bug") })
			return nil
		}))
		require.Contains(t, cause, "a bug")
		require.Equal(t, "0", gdbtest.ProcStatus(pid, "TracerPid"))
		require.Empty(t, gdbtest.ChangedCode(t, pid))
		require.Equal(t, mappings, gdbtest.Mappings(t, pid))
		cat.Send("after")
		cat.Expect("after\n")
		require.NoError(t, run.Close())
		require.NoError(t, d.Close())
	}
}
